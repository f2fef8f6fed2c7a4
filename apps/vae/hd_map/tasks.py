from apps.core.sbi.rounds import each_second
from apps.vae.hd_map import services
from apps.vae.hd_map.models import HdMapSubscription

review = each_second(HdMapSubscription, services.review)
