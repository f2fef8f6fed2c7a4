"""MQTT messages that left with no sign that their device was there, and when they leave again.

They leave again by going back into the queue, which keeps each device's order.
"""

from collections.abc import Collection

from django.db import transaction
from django.db.models import F, QuerySet
from django.utils import timezone

from apps.core.runtime.background.errands import after
from apps.core.runtime.background.housekeeping import ago
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import N3G, UNHEARD, Parcel, Stage

FIRST_WAIT = 4.0
LONGEST_WAIT = 3600.0
GATHER = 1.0  # A burst of new messages costs the earlier ones one copy.
# A message leaves before its time only so often. New messages cannot use up what the device's own may need.
EARLY_FOR_NEW = 5
EARLY_FOR_HEARD = 10


def _unheard() -> QuerySet[Parcel]:
    return Parcel.objects.filter(UNHEARD, expires_at__gt=timezone.now())


def _waiting() -> QuerySet[Parcel]:
    return Parcel.objects.filter(gateway=N3G, stage=Stage.WAITING, upward=False)


def unheard(parcel: Parcel) -> None:
    """It waits as long as it is old, or else with its device's earlier messages."""
    now = timezone.now()
    wait = min(max((now - parcel.created_at).total_seconds(), FIRST_WAIT), LONGEST_WAIT)
    earlier = _unheard().filter(ue_id=parcel.ue_id, pk__lt=parcel.pk).order_by("-pk")
    _waiting().filter(pk=parcel.pk).update(
        stage=Stage.SENT,
        problem="The broker does not show whether the device was subscribed",
        retry_at=now,  # When it last left.
        repeat_at=earlier.values_list("repeat_at", flat=True).first() or after(wait),
    )


def for_all() -> None:
    _unheard().update(stage=Stage.WAITING)


@transaction.atomic
def for_arrived(ue_ids: Collection[str]) -> None:
    _unheard().filter(ue_id__in=ue_ids).update(stage=Stage.WAITING)
    _waiting().filter(ue_id__in=ue_ids, retry_at__gt=timezone.now()).update(retry_at=timezone.now())


def when_due() -> None:
    if (due := _unheard().filter(repeat_at__lte=timezone.now())).exists():  # An idle gateway writes nothing.
        _unheard().filter(ue_id__in=due.values("ue_id")).update(stage=Stage.WAITING)


def for_heard(ue_ids: Collection[str]) -> None:
    """A device that publishes has perhaps just come. But its answer to a copy must not bring the next."""
    rested = _unheard().filter(ue_id__in=ue_ids, retry_at__lt=ago(FIRST_WAIT))
    _repeat_early(rested.filter(early_repeats__lt=EARLY_FOR_HEARD))


@transaction.atomic
def ahead_of(parcel: Parcel) -> bool:
    """Whether a new message must wait, so as not to overtake those that its device may have missed."""
    earlier = _unheard().filter(ue_id=parcel.ue_id, pk__lt=parcel.pk, early_repeats__lt=EARLY_FOR_NEW)
    if not earlier.exists():
        return False
    if parcel.created_at > ago(GATHER):
        parcels.postpone(parcel, "", GATHER)
    else:
        _repeat_early(earlier)
        _waiting().filter(ue_id=parcel.ue_id, repeat_at=None).update(repeat_at=timezone.now())
    return True


def _repeat_early(chosen: QuerySet[Parcel]) -> None:
    chosen.update(stage=Stage.WAITING, early_repeats=F("early_repeats") + 1)
