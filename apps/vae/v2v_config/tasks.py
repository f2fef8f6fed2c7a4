from apps.core.sbi.rounds import each_second
from apps.vae.v2v_config import services
from apps.vae.v2v_config.models import V2vConfiguration

review = each_second(V2vConfiguration, services.review)
