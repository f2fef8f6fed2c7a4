from apps.core.sbi.rounds import each_second
from apps.vae.qos_control import services
from apps.vae.qos_control.models import QosSubscription

review = each_second(QosSubscription, services.review)
