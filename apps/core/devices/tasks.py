from apps.core.devices.models import State, StateResult
from apps.core.devices.services import results, states
from apps.core.runtime.background.errands import errand

spread = errand(State, slots=2)(states.reconcile)
conclude = errand(StateResult, slots=2)(results.conclude)
