from apps.core.runtime.background.errands import errand
from apps.vae.vru_zone import services
from apps.vae.vru_zone.models import VruZone

start = errand(VruZone, slots=1)(services.start)
