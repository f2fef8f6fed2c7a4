from apps.core.sbi.rounds import each_second
from apps.vae.session_service import services
from apps.vae.session_service.models import ServiceSession

review = each_second(ServiceSession, services.review)
