from apps.core.devices.models import State
from apps.core.devices.services import states
from apps.core.runtime.background.errands import errand

spread = errand(State, slots=2)(states.reconcile)
