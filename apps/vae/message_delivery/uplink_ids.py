"""What a vehicle gains by giving an uplink a msgId: a repeat is forwarded once, and it learns of a loss."""

import hashlib
import re
import secrets
from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import Any, NamedTuple
from uuid import UUID

import orjson
from django.conf import settings
from django.db.models import QuerySet
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import deliveries, erasure
from apps.core.outbox.models import Notification, State
from apps.core.outbox.services import NO_ROOM, in_flight
from apps.core.runtime.background.housekeeping import BATCH, ago, delete_batch, only_if
from apps.core.runtime.database import bulk, prepared
from apps.core.runtime.database.locks import locked
from apps.core.sbi.problems import Problem
from apps.vae.message_delivery.models import LostUplink, UndeliveredUplink, UplinkId

TAKE_IF_EXPIRED = (
    "ON CONFLICT (key) DO UPDATE SET content = excluded.content, batch = excluded.batch, "
    "created_at = excluded.created_at, expires_at = excluded.expires_at "
    f"WHERE {UplinkId._meta.db_table}.expires_at <= excluded.created_at"
)
STATUS = re.compile(r"HTTP \d{3}")


def _digest(*parts: object) -> str:
    return hashlib.blake2b(orjson.dumps(parts), digest_size=16).hexdigest()


class Claim(NamedTuple):
    key: str
    content: str
    ue_id: str
    msg_id: str

    @classmethod
    def of(cls, ue_id: str, msg_id: str, *content: object) -> "Claim":
        return cls(_digest(ue_id, msg_id), _digest(*content), ue_id, msg_id)


@prepared.rows
def _in_use(keys: list[str], now: Any) -> Any:
    return UplinkId.objects.filter(pk__in=keys, expires_at__gt=now).values_list("key", "content", "batch")


def take(claims: Collection[Claim], forwarded: Sequence[Claim]) -> dict[str, str]:
    """Records the ids of those that are `forwarded`, in the transaction that stores them.

    Returns the content of the `claims` that were in use already, by key. The insert waits for another link
    that is storing the same id, so only one of the two finds it new.
    """
    if not claims:
        return {}
    now, batch = timezone.now(), secrets.randbits(63)
    until = now + timedelta(seconds=settings.VAE_UPLINK_LIFETIME)
    common = {"batch": batch, "created_at": now, "expires_at": until}
    first = {claim.key: claim for claim in reversed(forwarded)}
    bulk.insert(UplinkId, [first[key]._asdict() | common for key in sorted(first)], TAKE_IF_EXPIRED)
    found = _in_use([claim.key for claim in claims], now)
    return {key: content for key, content, stored_by in found if stored_by != batch}


def give_back(claims: Sequence[Claim]) -> None:
    """They were taken for uplinks that went nowhere."""
    if claims:
        UplinkId.objects.filter(pk__in=[claim.key for claim in claims]).delete()


def reused() -> Problem:
    reason = "was given to another uplink of this vehicle, whose lifetime has not ended"
    return Problem(409, f"/msgId {reason}", invalid_params={"/msgId": reason})


def _untold() -> QuerySet[Notification]:
    return Notification.objects.filter(msg_id__isnull=False, ended_at__isnull=False).order_by(
        "ended_at", "pk"
    )


@only_if(lambda _: _untold())
def tell_vehicles() -> int:
    """A notification keeps its msgId until it has been sent, or has been seen here."""
    with locked("undelivered"):
        rows = list(_untold().exclude(in_flight()).defer("body")[:BATCH])
        # An uplink's notifications share their nonce. So it has one frame, however many subscribers miss it.
        untold = {undelivered_uid(row, row.msg_id): row for row in reversed(rows)}
        told = set(Delivery.objects.filter(uid__in=untold).values_list("uid", flat=True))
        vehicles = Device.objects.filter(ue_id__in={row.subject for row in rows})
        owners = dict(vehicles.values_list("ue_id", "client"))
        deliveries.hold(
            *(
                _undelivered(uid, row, owners[row.subject])
                for uid, row in sorted(untold.items(), key=lambda pair: pair[1].pk)
                if uid not in told and owners.get(row.subject)
            )
        )
        lost = [{"notification_id": row.pk, "ue_id": row.subject, "msg_id": row.msg_id} for row in rows]
        bulk.insert(LostUplink, lost)
        Notification.objects.filter(pk__in=[row.pk for row in rows]).update(msg_id=None)
    return len(rows)


def undelivered_uid(row: Notification, msg_id: str | None) -> UUID:
    """Returns the id of the delivery that tells the vehicle that this notification was lost."""
    return UUID(_digest(row.subject, msg_id, row.nonce))


def _undelivered(uid: UUID, row: Notification, client_id: int) -> UndeliveredUplink:
    """It is its own client's, since the subscriber's may be disabled."""
    frame = {"type": "undelivered", "msgId": row.msg_id, "problem": _problem(row).details()}
    until = timezone.now() + timedelta(seconds=settings.VAE_NOTIFY_LIFETIME)
    columns = {"address": address(row.subject), "hold_until": until, "expires_at": until}
    return deliveries.draft(UndeliveredUplink, None, frame, uid=uid, client_id=client_id, **columns)


def _problem(row: Notification) -> Problem:
    """Not the row's result, which may name the subscriber's host or an operator."""
    if row.state == State.EXPIRED:
        return Problem(504, "A subscriber had not taken it when its lifetime ended.", "UPLINK_EXPIRED")
    if row.state == State.CANCELLED:
        detail = "A subscription ended, or was stopped by the operator, before it was delivered."
        return Problem(410, detail, "UPLINK_CANCELLED")
    if row.result.startswith(NO_ROOM):
        return Problem(502, "A subscriber had too many notifications waiting to take it.", "UPLINK_REFUSED")
    status = STATUS.search(row.result)
    detail = f"A subscriber did not take it: {status[0] if status else 'no request could be made'}."
    return Problem(502, detail, "UPLINK_REFUSED")


def erase_uplink_ids(ue_id: str) -> int:
    return erasure.remove(UplinkId.objects.filter(ue_id=ue_id), LostUplink.objects.filter(ue_id=ue_id))


def purge_uplink_ids() -> int:
    return delete_batch(UplinkId.objects.filter(expires_at__lt=timezone.now()).order_by("expires_at"))


def purge_lost_uplinks() -> int:
    return delete_batch(LostUplink.objects.filter(at__lt=ago(settings.VAE_RETENTION)).order_by("at"))
