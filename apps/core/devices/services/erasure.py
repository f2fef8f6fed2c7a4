"""Removes what we hold about a device. Each app that keeps something adds a step."""

import hashlib
from collections.abc import Callable, Container, Iterable, Mapping

from django.conf import settings
from django.contrib.admin.models import LogEntry
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet, TextField, Value
from django.db.models.functions import Concat, Left, Substr

from apps.core.devices.models import (
    Delivery,
    Device,
    Follower,
    Group,
    Member,
    Owner,
    Precedence,
    Receipt,
    Result,
    Unanswered,
    address,
)
from apps.core.devices.services import deliveries, groups, registry
from apps.core.outbox import services as outbox
from apps.core.outbox.models import Notification, Receiver
from apps.core.runtime import changes
from apps.core.runtime.housekeeping import BATCH, ago, purge
from apps.core.runtime.models import Change, Topic

ERASED = "(erased)"  # Stands for the ueId in records that are someone else's.
CAUSE = "The operator has erased the recipient"

Step = Callable[[str], int]  # Takes the ueId, and returns how many records it removed or changed.
_steps: list[Step] = []


def step(function: Step) -> Step:
    """A step runs before those of the modules that its own imports, so it still finds their rows."""
    _steps.insert(0, function)
    return function


def _key_of(ue_id: str) -> str:
    """For the change feed, which outlives the erasure by an hour."""
    return hashlib.sha256(ue_id.encode()).hexdigest()[:32]


def among(ue_ids: Iterable[str], news: Mapping[str, Container[str]]) -> list[str]:
    """Those that were erased. `news` holds the keys of the change feed, by topic."""
    keys = news.get(Topic.ERASED)
    return [ue_id for ue_id in ue_ids if _key_of(ue_id) in keys] if keys else []


@transaction.atomic
def erase(ue_id: str) -> int:
    """Senders of what was held for it are told that it failed. Returns the number of records."""
    count = sum(each(ue_id) for each in _steps)
    Change.objects.filter(topic=Topic.DEVICE, key=ue_id).delete()
    changes.announce(Topic.ERASED, _key_of(ue_id))
    return count


def remove(*rows: QuerySet) -> int:
    return sum(each.delete()[0] for each in rows)


def remove_deliveries(rows: QuerySet[Delivery]) -> int:
    ids, count = list(rows.order_by("pk").values_list("pk", flat=True)), 0
    for start in range(0, len(ids), BATCH):
        batch = ids[start : start + BATCH]
        deliveries.abandon(batch, CAUSE)
        count += outbox.remove(Notification.objects.filter(delivery_id__in=batch))
        count += remove(
            Receipt.objects.filter(delivery__in=batch),
            Unanswered.objects.filter(delivery__in=batch),
            Delivery.objects.filter(pk__in=batch),
        )
    return count


@step
def erase_device(ue_id: str) -> int:
    edits = LogEntry.objects.filter(content_type__model__in=("device", "owner"), object_repr=ue_id[:200])
    edits.update(object_repr=ERASED)
    return remove(Owner.objects.filter(ue_id=ue_id), Device.objects.filter(ue_id=ue_id))


@step
def erase_traffic(ue_id: str) -> int:
    about = Notification.objects.filter(subject=ue_id)
    # A V1-AE vehicle's own addresses.
    receivers = list(about.exclude(delivery_id=None).values_list("receiver", flat=True).distinct())
    count = remove_deliveries(Delivery.objects.filter(address=address(ue_id)))
    count += outbox.remove(about) + remove_unused_receivers(receivers)
    for words in deliveries.BLAMES:
        start = f"{ue_id} {words}"  # Not startswith, which ignores letter case on SQLite.
        named = Delivery.objects.alias(start=Left("reason", len(start))).filter(
            result=Result.FAIL, start=start
        )
        rest = Substr("reason", len(ue_id) + 1)
        count += named.update(reason=Concat(Value(ERASED), rest, output_field=TextField()))
    return count + remove(Receipt.objects.filter(ue_id=ue_id), Unanswered.objects.filter(ue_id=ue_id))


def remove_unused_receivers(ids: list[int]) -> int:
    in_use = Exists(Notification.objects.filter(receiver=OuterRef("pk")))
    return remove(Receiver.objects.filter(~in_use, pk__in=ids))


@step
def erase_memberships(ue_id: str) -> int:
    joined = Group.objects.filter(pk__in=Member.objects.filter(ue_id=ue_id).values("group"))
    count = sum(groups.remove_member(group, ue_id) for group in joined)
    return count + remove(
        Follower.objects.filter(ue_id=ue_id), Precedence.objects.filter(address=address(ue_id))
    )


@purge.step
def purge_positions() -> int:
    cutoff = ago(settings.VAE_POSITION_RETENTION)
    # A device that is reached over HTTP sends no positions, so registering again does not keep one.
    absent = ~registry.connected() & (Q(seen_at__lt=cutoff) | Q(seen_at=None) | ~Q(route=""))
    old = Device.objects.filter(absent, position_at__lt=cutoff)
    if not (found := list(old.values_list("ue_id", "route")[:BATCH])):
        return 0
    with transaction.atomic():
        locked = old.filter(ue_id__in=[ue_id for ue_id, _ in found]).select_for_update().order_by("ue_id")
        Device.objects.filter(pk__in=list(locked.values_list("pk", flat=True))).update(
            **dict.fromkeys(("lat", "lon", "speed", "heading", "position_at"))
        )
        changes.announce(Topic.DEVICE, *(ue_id for ue_id, route in found if route))
    return len(found)
