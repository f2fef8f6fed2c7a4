from apps.core.runtime.background.errands import errand
from apps.msgin5g.triggering import services
from apps.msgin5g.triggering.models import Wakeup

wake = errand(Wakeup, slots=4)(services.reconcile)
