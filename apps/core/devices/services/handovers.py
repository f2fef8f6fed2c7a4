"""Held deliveries for devices that are reached over HTTP. Each goes into the outbox once for each device."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime

import orjson
from django.db import transaction
from django.db.models import Q, QuerySet

from apps.core.devices import kinds
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import answers, deliveries, inbox
from apps.core.devices.services.inbox import Held
from apps.core.outbox.models import Notification, State
from apps.core.outbox.services import Notice, cancel, notify
from apps.core.runtime.background.housekeeping import BATCH


def hand_over(pairs: Sequence[tuple[str, Held]]) -> None:
    """What a device's route cannot carry counts as refused by the device."""
    if refusals := _hand_over(pairs):
        with transaction.atomic():
            deliveries.record_answers(refusals)
            answers.note_missed({each.delivery_id for each in refusals})


@transaction.atomic
def _hand_over(pairs: Sequence[tuple[str, Held]]) -> list[deliveries.Answer]:
    """The locks keep out a second link process, a change of route, and a withdrawal."""
    ue_ids, ids = {ue_id for ue_id, _ in pairs}, {held.id for _, held in pairs}
    routed = (
        Device.objects.filter(ue_id__in=ue_ids)
        .exclude(route="")
        .select_related("gateway")
        .select_for_update(of=["self"])
        .order_by("ue_id")
    )
    devices = {device.ue_id: device for device in routed}
    list(Delivery.objects.filter(pk__in=ids).select_for_update().order_by("pk").values_list("pk"))
    offered = inbox.held_by_id(ids)
    handed = Notification.objects.filter(subject__in=ue_ids, delivery_id__in=ids, routed=True)
    done = set(handed.values_list("subject", "delivery_id"))
    notices, refusals = [], []
    for ue_id, held in pairs:
        device = devices.get(ue_id)
        if not device or held.id not in offered or (ue_id, held.id) in done:
            continue
        done.add((ue_id, held.id))
        write = kinds.kind_of(held.kind).requests.get(device.route)
        if not (written := write and write(device, held.id, orjson.loads(held.frame))):
            cause = f"It is reached over {device.route}, which cannot carry {held.type} frames"
            refusals.append(deliveries.Answer(held.id, ue_id, cause))
        else:
            notices.append(
                Notice(
                    device.client_id or held.client_id,
                    *written,
                    expires_at=datetime.fromtimestamp(held.until, UTC),
                    resource_id=held.resource_id or None,
                    subject=ue_id,
                    final=not held.resource_id,
                    priority=held.priority,
                    delivery_id=held.id,
                    routed=True,
                )
            )
    notify(*notices)
    return refusals


def was_handed(ue_id: str, delivery_id: int, kind: str = "") -> bool:
    """One of this `kind` counts even if it was taken back since: the device may have got it by then."""
    handed = Notification.objects.filter(subject=ue_id, delivery_id=delivery_id)
    return handed.filter(Q(routed=True) | Q(kind=kind)).exists()


def take_back(ue_ids: Sequence[str], reason: str, only: QuerySet[Delivery] | None = None) -> None:
    """What they have not answered is handed over afresh, on whatever way they are reached next."""
    for start in range(0, len(ue_ids), BATCH):
        handed = Notification.objects.filter(
            subject__in=ue_ids[start : start + BATCH], delivery_id__isnull=False, routed=True
        )
        if only is not None:
            handed = handed.filter(delivery_id__in=only.values("pk"))
        cancel(handed, reason)
        handed.update(routed=False)


@transaction.atomic
def cancel_from(client_ids: Collection[int]) -> None:
    """Stops the requests for disabled clients' deliveries. They are handed over afresh if those return."""
    theirs = Delivery.objects.filter(held=True, client__in=client_ids).values("pk")
    handed = Notification.objects.filter(delivery_id__in=theirs)
    cancel(handed, "Its sender was disabled")
    handed.filter(state=State.CANCELLED).update(routed=False)
