from datetime import datetime

from django.conf import settings

from apps.core.capif import invocations, renewal, services
from apps.core.capif.models import Invoker, Provider
from apps.core.runtime.background.errands import after, errand
from apps.core.runtime.background.sweeps import sweep


@sweep("capif.renew", every=settings.VAE_CAPIF_INTERVAL)
def renew() -> None:
    renewal.renew_if_due()


@errand(Invoker, slots=2)
def attend(invoker: Invoker) -> datetime | None:
    if not (provider := Provider.in_use()):
        return after(settings.VAE_CAPIF_INTERVAL) if invoker.calls.exists() else None
    times = services.follow_context(provider, invoker), invocations.send_log(provider, invoker)
    return min(filter(None, times), default=None)
