from apps.core.runtime.background.errands import errand
from apps.vae.app_requirement import services
from apps.vae.app_requirement.models import ApplicationRequirement

reconcile = errand(ApplicationRequirement, slots=4)(services.reconcile)
