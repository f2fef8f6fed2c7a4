from apps.core.runtime.background import sweeps
from apps.vae.message_delivery import withdrawals

withdraw = sweeps.sweep(withdrawals.SWEEP, slots=2, when=withdrawals.is_any_awaited)(withdrawals.tell_due)
