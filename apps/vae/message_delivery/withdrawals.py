"""When a downlink that said when it `expires` ends early, each vehicle that got it is sent `withdraw`.

A link records a frame that was on its way only once it has seen the end, which may be long after. So
`look_again` keeps counting the recipients of all that has ended, in batches and ever more seldom. Only what
has new ones is due `AT_ONCE`, for `tell_due`.
"""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple
from uuid import UUID

from django.db.models import Exists, Func, IntegerField, OuterRef, QuerySet, Subquery
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery, Device, Receipt, Unanswered
from apps.core.devices.services import deliveries
from apps.core.runtime.background import sweeps
from apps.core.runtime.background.errands import AFTER_A_BUG, after
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk, prepared, statements
from apps.core.runtime.database.dbthread import OUTAGE
from apps.core.runtime.database.locks import locked
from apps.core.sbi.models import Resource
from apps.vae.message_delivery import terminations
from apps.vae.message_delivery.models import PendingWithdrawal, Withdrawal

logger = logging.getLogger(__name__)

SWEEP = PendingWithdrawal._meta.label_lower
FIRST_PAUSE = timedelta(seconds=0.5)
SLOWING = 3
AT_ONCE = datetime(1970, 1, 1, tzinfo=UTC)  # As `due_at`: vehicles are known to be waiting.
_LEASE = 5.0  # Seconds without progress, after which a row that a worker has taken is looked at again.

Got = tuple[int, str, int, datetime]  # The delivery, the vehicle, and the delivery's priority and end.


class _Ended(NamedTuple):
    """A delivery that has ended early, with the numbers of its answered and unanswered frames."""

    pk: int
    resource_id: UUID | None
    priority: int
    expires_at: datetime
    answered: int
    unanswered: int


@prepared.rows
def _has_recipients(ids: Collection[int]) -> Any:
    receipts, unanswered = (model.objects.filter(delivery=OuterRef("pk")) for model in (Receipt, Unanswered))
    return Delivery.objects.filter(pk__in=ids).values_list(Exists(receipts), Exists(unanswered))


def after_delivery(delivery: Delivery) -> None:
    if "expires" in delivery.content:
        _add(any(map(any, _has_recipients([delivery.pk]))), delivery_id=delivery.pk)


def after_subscription(subscription: Resource) -> None:
    if Delivery.objects.filter(resource=subscription).exists():
        _add(True, resource_id=subscription.pk)  # Counting would grow with its deliveries.


def _add(is_awaited: bool, **what: Any) -> None:
    due_at = AT_ONCE if is_awaited else timezone.now()
    with statements.together():
        bulk.insert(PendingWithdrawal, [{"due_at": due_at, **what}])
    if is_awaited:
        sweeps.start(SWEEP)


# Looking


def _with_counts(ended: QuerySet[Delivery]) -> QuerySet[Delivery, Any]:
    count = Func("delivery", function="COUNT", output_field=IntegerField())
    counts = (
        Subquery(model.objects.filter(delivery=OuterRef("pk")).values(count=count))
        for model in (Receipt, Unanswered)
    )
    timed = ended.filter(frame__contains='"expires":')
    return timed.values_list("pk", "resource", "priority", "expires_at", *counts)


_by_id = prepared.rows(lambda ids: _with_counts(Delivery.objects.filter(pk__in=ids)))
_by_resource = prepared.rows(
    lambda ids, now: _with_counts(Delivery.objects.filter(resource__in=ids, expires_at__gt=now))
)


def _ended_of(pending: Sequence[PendingWithdrawal]) -> list[list[_Ended]]:
    """Reads each one's deliveries that have not expired yet."""
    now = timezone.now()
    found: dict[object, list[_Ended]] = defaultdict(list)
    if ids := [each.delivery_id for each in pending if each.delivery_id]:
        for ended in map(_Ended._make, _by_id(ids)):
            if ended.expires_at and ended.expires_at > now:  # In the query, it could attract the wrong index.
                found[ended.pk].append(ended)
    if resource_ids := [each.resource_id for each in pending if each.resource_id]:
        for ended in map(_Ended._make, _by_resource(resource_ids, now)):
            found[ended.resource_id].append(ended)
    return [found[each.delivery_id or each.resource_id] for each in pending]


def _counts(ended: Sequence[_Ended]) -> list[int]:
    return [sum(each.answered for each in ended), sum(each.unanswered for each in ended)]


def _has_news(withdrawal: PendingWithdrawal, ended: Sequence[_Ended]) -> bool:
    return _counts(ended) != (withdrawal.counts or [0, 0])


def _next_look(withdrawal: PendingWithdrawal, ended: Sequence[_Ended]) -> datetime:
    now = timezone.now()
    until = max(each.expires_at for each in ended)
    return min(until, now + max(FIRST_PAUSE, SLOWING * (now - withdrawal.created_at)))


@prepared.rows
def _due(at_once: datetime, now: datetime) -> Any:
    return PendingWithdrawal.objects.filter(due_at__gt=at_once, due_at__lte=now).order_by("due_at")[:BATCH]


_forget = prepared.delete(lambda ids: PendingWithdrawal.objects.filter(pk__in=ids))


def look_again() -> int:
    """Counts the recipients of a batch of pending withdrawals, and has the new ones told."""
    if not (pending := sorted(_due(AT_ONCE, timezone.now()), key=lambda each: each.pk)):
        return 0
    times, expired = {}, []
    for each, ended in zip(pending, _ended_of(pending), strict=True):
        if ended:
            times[each.pk] = AT_ONCE if _has_news(each, ended) else _next_look(each, ended)
        else:
            expired.append(each.pk)
    with statements.together():
        bulk.update(PendingWithdrawal, [{"id": pk, "due_at": at} for pk, at in times.items()], ["id"])
        _forget(expired)
    if AT_ONCE in times.values():
        sweeps.start(SWEEP)
    return len(pending)


# Telling


@prepared.rows
def _first_awaited(at_once: datetime) -> Any:
    awaited = PendingWithdrawal.objects.filter(due_at__lte=at_once)
    return awaited.select_for_update(skip_locked=True).order_by("due_at")[:1]


_any_awaited = prepared.rows(
    lambda at_once: PendingWithdrawal.objects.filter(due_at__lte=at_once).values_list("due_at")[:1]
)
_postpone = prepared.update(lambda ids, at: (PendingWithdrawal.objects.filter(pk__in=ids), {"due_at": at}))


@statements.together()
def _take() -> PendingWithdrawal | None:
    for withdrawal in _first_awaited(AT_ONCE):
        _postpone([withdrawal.pk], after(_LEASE))
        return withdrawal
    return None


def is_any_awaited() -> bool:
    return bool(_any_awaited(AT_ONCE))


def tell_due() -> None:
    """Writes the frames that vehicles are known to be waiting for."""
    while not sweeps.stopping.is_set() and (withdrawal := _take()):
        try:
            due_at = tell_vehicles(withdrawal)
        except OUTAGE:
            raise
        except Exception:
            logger.exception("The withdrawal of %s failed", withdrawal)
            due_at = after(AFTER_A_BUG)
        if due_at:
            _postpone([withdrawal.pk], due_at)


def tell_vehicles(withdrawal: PendingWithdrawal) -> datetime | None:
    """Writes the frames that are still missing. Returns when to look again, if ever."""
    [ended] = _ended_of([withdrawal])
    if not ended:
        _forget([withdrawal.pk])
        return None
    if _has_news(withdrawal, ended):  # Counted before they are read, so that a later one shows as new.
        recipients, is_done = _recipients(ended), True
        last_words = terminations.of(withdrawal.delivery_id) if withdrawal.delivery_id else []
        while batch := list(islice(recipients, BATCH)):
            _tell(batch)
            if last_words:
                is_done &= terminations.tell(last_words, {got[1] for got in batch}, ended[0].expires_at)
            if len(batch) == BATCH:
                _postpone([withdrawal.pk], after(_LEASE))
        if not is_done:  # The next look finds the same news, and comes no later than the copies are due.
            due_at = max(last_words[0].created_at + terminations.PATIENCE, timezone.now() + FIRST_PAUSE)
            return min(_next_look(withdrawal, ended), due_at)
        bulk.update(PendingWithdrawal, [{"id": withdrawal.pk, "counts": _counts(ended)}], ["id"])
    return _next_look(withdrawal, ended)


_acknowledged = prepared.rows(
    lambda ids: Receipt.objects.filter(delivery__in=ids, refusal="").values_list("ue_id")
)


@prepared.rows
def _silent(ids: Collection[int]) -> Any:
    answers = Receipt.objects.filter(delivery=OuterRef("delivery"), ue_id=OuterRef("ue_id"))
    return Unanswered.objects.filter(~Exists(answers), delivery__in=ids).values_list("ue_id")


def _recipients(ended: Sequence[_Ended]) -> Iterator[Got]:
    for each in ended:
        if each.answered or each.unanswered:
            # In this order, a vehicle that answers between the two reads is in both, and not in neither.
            silent, acknowledged = statements.ask(_silent.asked([each.pk]), _acknowledged.asked([each.pk]))
            yield from (
                (each.pk, ue_id, each.priority, each.expires_at) for (ue_id,) in silent + acknowledged
            )


_vehicles = prepared.rows(
    lambda ue_ids: Device.objects.filter(ue_id__in=ue_ids).values_list("ue_id", "client", "accepts")
)
_told = prepared.rows(lambda uids: Delivery.objects.filter(uid__in=uids).values_list("uid"))


def _tell(batch: Sequence[Got]) -> None:
    """A frame is its vehicle's client's, since the sender's may be disabled."""
    owners = {
        ue_id: client_id
        for ue_id, client_id, accepts in _vehicles({got[1] for got in batch})
        if client_id and "withdraw" in accepts
    }
    if not (by_uid := {_uid(got[0], got[1]): got for got in batch if got[1] in owners}):
        return
    with locked("withdraw"):
        for (uid,) in _told(list(by_uid)):
            del by_uid[uid]
        drafts = [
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
        ]
        deliveries.hold(*drafts)


def _uid(delivery_id: int, ue_id: str) -> UUID:
    return UUID(bytes=hashlib.blake2b(f"withdraw {delivery_id} {ue_id}".encode(), digest_size=16).digest())
