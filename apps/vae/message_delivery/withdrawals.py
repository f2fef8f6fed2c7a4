"""When a downlink that said when it `expires` ends early, each vehicle that got it is sent `withdraw`."""

import hashlib
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import islice
from uuid import UUID

from django.db.models import Exists, Max, OuterRef, Q, QuerySet
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery, Device, Receipt, Unanswered
from apps.core.devices.services import deliveries
from apps.core.runtime.background.errands import mark_due
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database.locks import locked
from apps.core.sbi.models import Resource
from apps.vae.message_delivery.models import PendingWithdrawal, Withdrawal

# A link records a frame that was on its way only once it has seen the end. So we look again and again.
FIRST_PAUSE = timedelta(seconds=0.5)
SLOWING = 3

Got = tuple[int, str, int, datetime]  # The delivery, the vehicle, and the delivery's priority and end.


def after_delivery(delivery: Delivery) -> None:
    if "expires" in delivery.content:
        mark_due(PendingWithdrawal.objects.filter(pk=PendingWithdrawal.objects.create(delivery=delivery).pk))


def after_subscription(subscription: Resource) -> None:
    if Delivery.objects.filter(resource=subscription).exists():
        mark_due(
            PendingWithdrawal.objects.filter(pk=PendingWithdrawal.objects.create(resource=subscription).pk)
        )


def tell_vehicles(withdrawal: PendingWithdrawal) -> datetime | None:
    whose = Q(pk=withdrawal.delivery_id) if withdrawal.delivery_id else Q(resource=withdrawal.resource_id)
    ended = Delivery.objects.filter(whose, expires_at__gt=timezone.now(), frame__contains='"expires":')
    if not (until := ended.aggregate(last=Max("expires_at"))["last"]):
        withdrawal.delete()
        return None
    answers = Receipt.objects.filter(delivery=OuterRef("delivery"), ue_id=OuterRef("ue_id"))
    sources = (
        Receipt.objects.filter(delivery__in=ended, refusal=""),
        Unanswered.objects.filter(~Exists(answers), delivery__in=ended),
    )
    if (counts := [rows.count() for rows in sources]) != withdrawal.counts:
        for rows in sources:
            for batch in _batches(rows):
                _tell(batch)
        PendingWithdrawal.objects.filter(pk=withdrawal.pk).update(counts=counts)
    now = timezone.now()
    return min(until, now + max(FIRST_PAUSE, SLOWING * (now - withdrawal.created_at)))


def _batches(rows: QuerySet) -> Iterator[Sequence[Got]]:
    found = iter(rows.values_list("delivery", "ue_id", "delivery__priority", "delivery__expires_at"))
    while batch := list(islice(found, BATCH)):
        yield batch


def _tell(batch: Sequence[Got]) -> None:
    """A frame is its vehicle's client's, since the sender's may be disabled."""
    by_uid = {_uid(pk, ue_id): (pk, ue_id, *rest) for pk, ue_id, *rest in batch}
    vehicles = Device.objects.filter(ue_id__in={got[1] for got in batch}).exclude(client=None)
    owners = {
        ue_id: client_id
        for ue_id, client_id, accepts in vehicles.values_list("ue_id", "client", "accepts")
        if "withdraw" in accepts
    }
    if not owners:
        return
    with locked("withdraw"):
        told = set(Delivery.objects.filter(uid__in=by_uid).values_list("uid", flat=True))
        deliveries.hold(
            *(
                deliveries.draft(
                    Withdrawal,
                    None,
                    {"type": "withdraw", "ref": f"d-{pk}"},
                    uid=uid,
                    client_id=owners[ue_id],
                    address=address(ue_id),
                    priority=priority,
                    hold_until=until,
                    expires_at=until,
                )
                for uid, (pk, ue_id, priority, until) in by_uid.items()
                if uid not in told and ue_id in owners
            )
        )


def _uid(delivery_id: int, ue_id: str) -> UUID:
    return UUID(bytes=hashlib.blake2b(f"withdraw {delivery_id} {ue_id}".encode(), digest_size=16).digest())
