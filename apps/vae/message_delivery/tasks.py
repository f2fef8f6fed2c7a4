from apps.core.runtime.background.errands import errand
from apps.vae.message_delivery import withdrawals
from apps.vae.message_delivery.models import PendingWithdrawal

withdraw = errand(PendingWithdrawal, slots=2)(withdrawals.tell_vehicles)
