"""Removes what we hold about a device. Each app that keeps something declares a step."""

import hashlib
import json
from collections.abc import Container, Iterable, Mapping

from django.conf import settings
from django.contrib.admin.models import LogEntry
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet, TextField, Value
from django.db.models.functions import Concat, Left, Replace, Substr

from apps.core.devices.addresses import address
from apps.core.devices.models import (
    AreaWatch,
    Delivery,
    Device,
    Follower,
    Group,
    Holder,
    Member,
    Owner,
    Precedence,
    Receipt,
    Result,
    State,
    StateResult,
    Stay,
    Unanswered,
)
from apps.core.devices.services import deliveries, groups, presence
from apps.core.outbox import services as outbox
from apps.core.outbox.models import Notification, Receiver
from apps.core.runtime import declarations
from apps.core.runtime.background.housekeeping import BATCH, ago
from apps.core.runtime.models import Change, Topic
from apps.core.runtime.processes import changes

ERASED = "(erased)"  # Stands for the ueId in records that are someone else's.
CAUSE = "The operator has erased the recipient"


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
    steps = [
        _erase_states,
        *declarations.listed("erasure"),
        _erase_memberships,
        _erase_traffic,
        _erase_device,
    ]
    count = sum(each(ue_id) for each in steps)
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


def _erase_states(ue_id: str) -> int:
    """First, so that it is sent no withdrawal, and causes no exit."""
    for rows in (AreaWatch.objects, State.objects):
        for pk, ue_ids in rows.exclude(ue_ids=[]).values_list("pk", "ue_ids"):
            if ue_id in ue_ids:
                rows.filter(pk=pk).update(ue_ids=[ERASED if each == ue_id else each for each in ue_ids])
    StateResult.objects.filter(reason__startswith=f"{ue_id} {deliveries.REFUSED}").update(
        reason=f"{ERASED} {deliveries.REFUSED}"
    )
    return remove(Holder.objects.filter(ue_id=ue_id), Stay.objects.filter(ue_id=ue_id))


def _erase_from_audit_log(ue_id: str) -> None:
    """Removes the values of the device's own edits, and its name from lists such as a group's members."""
    edits = LogEntry.objects.filter(content_type__model__in=("device", "owner"), object_repr=ue_id[:200])
    for verb in ("Added", "Changed"):
        edits.filter(change_message__startswith=verb).update(change_message=f"{verb}. The values are erased.")
    edits.update(object_repr=ERASED)
    quoted = json.dumps(ue_id, ensure_ascii=False)
    LogEntry.objects.filter(change_message__contains=quoted).update(
        change_message=Replace(
            "change_message", Value(quoted), Value(f'"{ERASED}"'), output_field=TextField()
        )
    )


def _erase_device(ue_id: str) -> int:
    _erase_from_audit_log(ue_id)
    return remove(Owner.objects.filter(ue_id=ue_id), Device.objects.filter(ue_id=ue_id))


def _erase_traffic(ue_id: str) -> int:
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


def _erase_memberships(ue_id: str) -> int:
    joined = Group.objects.filter(pk__in=Member.objects.filter(ue_id=ue_id).values("group"))
    count = sum(groups.remove_member(group, ue_id) for group in joined)
    return count + remove(
        Follower.objects.filter(ue_id=ue_id), Precedence.objects.filter(address=address(ue_id))
    )


def purge_positions() -> int:
    cutoff = ago(settings.VAE_POSITION_RETENTION)
    # For a device that is reached over HTTP, registering again does not keep a position.
    absent = ~presence.connected() & (Q(seen_at__lt=cutoff) | Q(seen_at=None) | ~Q(route=""))
    old = Device.objects.filter(absent, position_at__lt=cutoff)
    if not (found := list(old.values_list("ue_id", "route")[:BATCH])):
        return 0
    with transaction.atomic():
        locked = old.filter(ue_id__in=[ue_id for ue_id, _ in found]).select_for_update().order_by("ue_id")
        Device.objects.filter(pk__in=list(locked.values_list("pk", flat=True))).update(
            **dict.fromkeys(("lat", "lon", "speed", "heading", "accuracy", "position_at")),
            position_connection="",
        )
        changes.announce(Topic.DEVICE, *(ue_id for ue_id, route in found if route))
    return len(found)
