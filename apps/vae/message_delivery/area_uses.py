"""The deliveries and subscriptions that name a loaded area."""

from functools import partial

from django.db.models import QuerySet
from django.utils import timezone

from apps.core.devices import wording
from apps.core.devices.models import Delivery
from apps.core.geo.uses import AreaUse
from apps.core.sbi.models import EndReason, live
from apps.core.sbi.services import end
from apps.vae.message_delivery.models import Subscription


def _held() -> QuerySet[Delivery]:
    """The deliveries of every API that still wait for recipients."""
    return Delivery.objects.filter(live(), held=True, hold_until__gt=timezone.now())


def _describe(delivery: Delivery) -> str:
    return f"{wording.says(delivery)}, to {wording.recipients(delivery)}, from {delivery.client}"


DELIVERIES = AreaUse(
    "Live deliveries",
    _held,
    "They are revoked, as is any that comes before you confirm. One that has no result yet fails, which is "
    "reported as its sender asked. If it has a duration, vehicles that accept a withdrawal get one.",
    _describe,
    partial(end, reason=EndReason.REVOKED),
)
SUBSCRIPTIONS = AreaUse(
    "Subscriptions",
    lambda: Subscription.objects.filter(live()),
    "They stay. Until the area is loaded again, only vehicles that name its geoId count as inside it.",
)
