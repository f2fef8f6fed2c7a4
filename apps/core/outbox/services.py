"""Writes to the outbox. Lock order is always receivers, by id, and then existing notifications."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings
from django.db import transaction
from django.db.models import BigIntegerField, Case, Exists, OuterRef, Q, QuerySet, Subquery, Value, When
from django.db.models.functions import Coalesce
from django.utils import timezone

from apps.core.clients.limits import Limit
from apps.core.outbox import health
from apps.core.outbox.models import (
    DISABLED,
    SOCKET,
    URGENT,
    Attempt,
    Notification,
    Priority,
    Receiver,
    Redirect,
    State,
    urgent_id,
)
from apps.core.runtime import declarations
from apps.core.runtime.background.housekeeping import BATCH, ago, among, delete_batch, only_if
from apps.core.runtime.database import bulk
from apps.core.runtime.processes import wakeups
from apps.core.sbi.models import Resource, live

NO_ROOM = "Not kept: its client"
SENT_AGAIN = "Before it was queued again, it was "  # Begins the `Attempt` that keeps an earlier end.
_HEAD_START = timedelta(minutes=10)  # Receivers are taken up by `due_at`, so an urgent row backdates it.
# A row that is left as it is gets locked all the same.
UNLESS_DUE = (
    "ON CONFLICT (id) DO UPDATE SET due_at = excluded.due_at, used_at = excluded.used_at "
    "WHERE outbox_receiver.due_at IS NULL OR outbox_receiver.due_at > excluded.due_at"
)


class Notice(NamedTuple):
    """A request to send. Those with the same resource, subject and priority arrive in order."""

    client_id: int
    url: str
    kind: str
    body: str
    expires_at: datetime
    resource_id: UUID | str | None = None
    subject: str = ""
    related: str = ""
    final: bool = False
    priority: int = Priority.NORMAL.value
    delivery_id: int | None = None  # With one, the subject alone decides the order.
    routed: bool = False
    sender: str = ""  # If several share its order. While it is refused, it holds up only this one's.
    msg_id: str | None = None


def _waiting_for(client_id: int) -> int:
    receivers = Receiver.objects.filter(client=client_id).values("pk")
    return Notification.objects.filter(receiver__in=receivers, ended_at=None).count()


NOTIFICATIONS = Limit("max_notifications", _waiting_for, drains=True)


@lru_cache(maxsize=20_000)
def _digest(owner: object, text: str) -> int:
    """A collision only makes two queues share a turn, since each row carries its own client and URI."""
    return int.from_bytes(hashlib.blake2b(f"{owner} {text}".encode(), digest_size=8).digest()) >> 1


def receiver_id(client_id: int, url: str) -> int:
    return _digest(client_id, url)


def ordering_key(resource_id: UUID | str | None, subject: str) -> int:
    return _digest(resource_id, subject)


@transaction.atomic(savepoint=False)
def notify(*notices: Notice) -> None:
    """Call it in the transaction that causes the notifications, and once, so that locks stay in order."""
    _store(notices, ())


@transaction.atomic(savepoint=False)
def replace(*notices: Notice) -> None:
    """For a report of how things stand now. It takes the place of its resource's earlier one, sent or not."""
    if notices:
        _mark_due((notice.client_id, notice.url) for notice in notices)
        resource_ids, kinds = ({getattr(each, name) for each in notices} for name in ("resource_id", "kind"))
        remove(Notification.objects.filter(resource__in=resource_ids, kind__in=kinds))
        _store(notices, ())


def have_room(notices: Sequence[Notice]) -> list[bool]:
    """For each notice, whether its client may have one more waiting."""
    wanted = Counter(notice.client_id for notice in notices)
    room = {client_id: NOTIFICATIONS.grant(client_id, count) for client_id, count in wanted.items()}
    if room == wanted:
        return [True] * len(notices)
    turns = {client_id: iter(range(count, 0, -1)) for client_id, count in room.items()}
    return [bool(next(turns[notice.client_id], 0)) for notice in notices]


@transaction.atomic(savepoint=False)
def notify_some(notices: Sequence[Notice], missed: Sequence[Notice], is_last: bool = False) -> None:
    """Those that are `missed` for want of room are recorded as failed, without their bodies.

    `is_last` has no effect.
    """
    _store(notices, missed)


def _store(notices: Sequence[Notice], missed: Sequence[Notice]) -> None:
    nonce, now = secrets.token_hex(6), timezone.now()

    def row(notice: Notice) -> dict[str, Any]:
        return notice._asdict() | {
            "receiver_id": receiver_id(notice.client_id, notice.url),
            "ordering_key": ordering_key(None if notice.delivery_id else notice.resource_id, notice.subject),
            "sender_key": _digest(notice.subject, notice.sender) if notice.sender else None,
            "nonce": nonce,
            "created_at": now,
        }

    def failure(notice: Notice) -> dict[str, Any]:
        result = f"{NO_ROOM} {NOTIFICATIONS.refusal(notice.client_id)}"
        return {"body": "", "state": State.FAILED.value, "ended_at": now, "result": result}

    bulk.insert(Notification, [row(notice) for notice in notices])
    bulk.insert(Notification, [row(notice) | failure(notice) for notice in missed])
    urgent = {receiver_id(notice.client_id, notice.url) for notice in notices if notice.priority <= URGENT}
    # Last, since all who write to one receiver take turns from here to their commit.
    _mark_due([(notice.client_id, notice.url) for notice in (*notices, *missed)], urgent)


def _mark_due(receivers: Iterable[tuple[int, str]], urgent: Set[int] = frozenset()) -> None:
    """Locks the receivers until the commit, so a worker that finds one empty cannot miss our rows."""
    now = timezone.now()
    by_id = {receiver_id(client_id, url): (client_id, url) for client_id, url in set(receivers)}
    rows = [
        {
            "id": pk,
            "client_id": owner,
            "url": url,
            "socket": url.startswith(SOCKET),
            "due_at": now - _HEAD_START if pk in urgent else now,
            "used_at": now,
        }
        for pk, (owner, url) in sorted(by_id.items())
    ]
    bulk.insert(Receiver, rows, UNLESS_DUE)
    sockets = {pk for pk, (_, url) in by_id.items() if url.startswith(SOCKET)}
    if sockets:
        wakeups.wake(wakeups.SOCKETS, about=[wakeups.ANYTHING, *map(urgent_id, sockets & urgent)])
    if over_http := by_id.keys() - sockets:
        wakeups.wake(wakeups.OUTBOX, about=[*over_http, *map(urgent_id, over_http & urgent)])


def _receivers_of(rows: QuerySet[Notification]) -> list[tuple[int, str]]:
    return list(rows.order_by().values_list("client_id", "url").distinct())


@transaction.atomic
def redirect(resource: Resource, old_url: str, new_url: str) -> None:
    """What still waits for the old URI goes to the new one, and so does what is sent again later."""
    if old_url != new_url:
        _mark_due([(resource.client_id, old_url), (resource.client_id, new_url)])
        Notification.objects.filter(resource=resource, url=old_url, ended_at=None).update(
            url=new_url,
            receiver_id=receiver_id(resource.client_id, new_url),
            retry_at=None,
            refused_since=None,
            sequence=None,
        )
        old, new = (receiver_id(resource.client_id, url) for url in (old_url, new_url))
        earlier = Redirect.objects.filter(resource=resource)
        earlier.filter(old_receiver_id__in=[old, new]).delete()
        earlier.filter(new_receiver_id=old).update(new_receiver_id=new, url=new_url)
        Redirect.objects.create(
            resource_id=resource.pk, old_receiver_id=old, new_receiver_id=new, url=new_url
        )


@transaction.atomic
def resume(client_id: int, url: str, is_back: bool = True) -> None:
    """Nothing waits for a retry any longer. Unless it has shown that it `is_back`, it is still probed."""
    _mark_due([(client_id, url)])
    pk = receiver_id(client_id, url)
    healthy = {"failures": 0, "failing_since": None, "refusing_since": None, "fault_since": None}
    Receiver.objects.filter(pk=pk).update(paused_until=None, **(healthy if is_back else {}))
    Notification.objects.filter(receiver=pk, retry_at__isnull=False).update(retry_at=None)


def finish(rows: QuerySet[Notification], state: State, **changes: Any) -> int:
    return rows.filter(ended_at=None).update(state=state, ended_at=timezone.now(), retry_at=None, **changes)


def in_flight() -> Q:
    """Rows whose request may be under way, and may succeed even if they have expired or were cancelled."""
    holders = Receiver.objects.filter(
        pk=OuterRef("receiver"),
        leased_until__gt=timezone.now(),
        busy_since__lte=Coalesce(OuterRef("ended_at"), OuterRef("expires_at")),
    )
    return Q(Exists(holders), state__in=[State.PENDING, State.EXPIRED, State.CANCELLED])


@transaction.atomic
def cancel(rows: QuerySet[Notification], reason: str) -> int:
    _mark_due(_receivers_of(rows.filter(ended_at=None)))  # Rows that waited behind these can go now.
    return finish(rows, State.CANCELLED, result=reason)


@transaction.atomic
def remove(rows: QuerySet[Notification]) -> int:
    _mark_due(_receivers_of(rows.filter(ended_at=None)))
    Attempt.objects.filter(notification__in=rows.values("pk")).delete()
    return rows.delete()[0]


def cancel_for_resource(resource: Resource, reason: str = "") -> None:
    waiting = Notification.objects.filter(resource=resource, final=False)
    cancel(waiting, reason or f"Its resource was {resource.end_reason}")


def replay_obstacle() -> Case:
    """An expression for why a notification cannot be sent again. It is empty if it can."""
    handovers = {
        kind: style.replayable()
        for kind, style in declarations.keyed("notification_kinds").items()
        if style.replayable
    }
    return Case(
        When(ended_at=None, then=Value("it is still waiting")),
        When(result__startswith=NO_ROOM, then=Value("its body was not kept")),
        When(client__enabled=False, then=Value("its client is disabled")),
        When(Q(final=False) & ~live("resource__"), then=Value("its resource has ended")),
        When(delivery_id=None, then=Value("")),
        *(When(Q(kind=kind) & condition, then=Value("")) for kind, condition in handovers.items()),
        When(kind__in=list(handovers), then=Value("its message was stopped, or its recipient has left")),
        default=Value("it handed over a delivery, whose sender has the result"),
    )


@transaction.atomic
def replay(rows: QuerySet[Notification]) -> int:
    """Sends ended rows again, under the same webhook-id, to where their resource wants them now.

    Those with a `replay_obstacle` are left out.
    """
    rows = rows.alias(obstacle=replay_obstacle()).filter(obstacle="", ended_at__isnull=False)
    moved = Redirect.of_outer_notification()
    url = Coalesce(Subquery(moved.values("url")), "url")
    destinations = rows.order_by().values_list("client_id", url).distinct()
    _mark_due(destinations.all())
    receivers = list(destinations.all())  # Again: a redirect may have had their locks first.
    _mark_due(receivers)
    Receiver.objects.filter(pk__in=[receiver_id(*receiver) for receiver in receivers]).update(
        paused_until=None, refusing_since=None
    )
    for kind, style in declarations.keyed("notification_kinds").items():
        if style.replaying:
            style.replaying(rows.filter(kind=kind))
    ends = rows.values_list("pk", "ended_at", "state", "result")
    kept = [
        {"notification_id": pk, "at": at, "result": f"{SENT_AGAIN}{state}: {text}"}
        for pk, at, state, text in ends
    ]
    bulk.insert(Attempt, kept)
    expires_at = timezone.now() + timedelta(seconds=settings.VAE_NOTIFY_LIFETIME)
    return rows.update(
        state=State.PENDING,
        ended_at=None,
        expires_at=expires_at,
        sequence=None,
        refused_since=None,
        url=url,
        receiver=Coalesce(
            Subquery(moved.values("new_receiver_id")), "receiver", output_field=BigIntegerField()
        ),
    )


def send_owed_results(client_id: int, **_: Any) -> None:
    """Queues the reports and other results again that were cancelled while their client was disabled."""
    cancelled = Notification.objects.filter(state=State.CANCELLED, client=client_id, result=DISABLED)
    replay(cancelled.filter(final=True))


@only_if(lambda now: Notification.objects.filter(ended_at=None, expires_at__lt=now))
def expire_notifications() -> int:
    overdue = Notification.objects.filter(ended_at=None, expires_at__lt=timezone.now())
    return expire(list(overdue.values_list("pk", flat=True)[:BATCH]))


def expire(ids: list[int]) -> int:
    """Ends those whose time has run out, each with its receiver's last fault, and logs that."""
    overdue = Notification.objects.filter(ended_at=None, expires_at__lte=timezone.now())
    if count := finish(among(overdue, ids), State.EXPIRED, result=health.last_fault()):
        health.log_expired(among(Notification.objects.filter(state=State.EXPIRED), ids))
    return count


def purge_sent() -> int:
    cutoff = ago(settings.VAE_RETENTION_SUCCESS)
    sent = Notification.objects.filter(state=State.SENT, ended_at__lt=cutoff)
    return delete_batch(sent.order_by("ended_at"))


def purge_unsent() -> int:
    unsent = [State.FAILED, State.EXPIRED, State.CANCELLED]
    old = Notification.objects.filter(ended_at__lt=ago(settings.VAE_RETENTION), msg_id=None)
    # One query for each, since the index gives the order only within a state.
    return sum(delete_batch(old.filter(state=state).order_by("ended_at")) for state in unsent)


def failed_attempts() -> QuerySet[Attempt]:
    """Selects the attempts that failed, without the earlier ends that `replay` keeps among them."""
    return Attempt.objects.exclude(result__startswith=SENT_AGAIN)


def purge_attempts() -> int:
    return delete_batch(Attempt.objects.filter(at__lt=ago(settings.VAE_RETENTION)).order_by("at"))


def purge_receivers() -> int:
    return delete_batch(Receiver.objects.filter(due_at=None, used_at__lt=ago(settings.VAE_RETENTION)))


def purge_redirects() -> int:
    """Each outlives the notifications that had ended when it was made."""
    cutoff = ago(2 * max(settings.VAE_RETENTION, settings.VAE_RETENTION_SUCCESS))
    return delete_batch(Redirect.objects.filter(at__lt=cutoff).order_by("at"))
