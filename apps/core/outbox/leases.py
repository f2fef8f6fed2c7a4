"""The dispatcher's side of the database: one transaction stores outcomes, takes leases and reads rows."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from django.db import connection, transaction
from django.db.models import Min, Q, QuerySet
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.outbox import refusals
from apps.core.outbox.models import REMOTE, Notification, Receiver, Remote, State, webhook_id
from apps.core.outbox.outcomes import Job, Outcome, hand_on, record
from apps.core.outbox.services import finish
from apps.core.runtime.database import bulk, prepared

LEASE = timedelta(seconds=10)
CLOCK_SKEW = 1.0  # Seconds between the machine that reads a row and the one that ends it.
FIRST_BATCH = 64
CLAIM = 200  # New receivers in one round.
LAST_SEQUENCE = 9999  # Four digits fit both readings of the standard's "four bytes".
UNION = 100  # SQLite joins at most 500 selects.

# BETWEEN, not =, or PostgreSQL may walk the primary key past every other receiver's backlog.
NEXT_ROWS = """
SELECT * FROM (
    SELECT n.priority, n.id, n.receiver_id, n.ordering_key, n.nonce, n.url, n.related, n.body, n.attempts,
           {times}, n.kind, n.subject, n.delivery_id, n.sequence, {refused}, n.sender_key,
           n.final OR EXISTS (SELECT 1 FROM sbi_resource r WHERE r.id = n.resource_id AND r.ended_at IS NULL)
    FROM outbox_notification n
    WHERE n.receiver_id BETWEEN {receiver:d} AND {receiver:d} AND n.ended_at IS NULL
      AND n.ordering_key NOT IN ({busy}) AND n.ordering_key NOT IN ({held_up})
      AND (n.sender_key IS NULL OR n.sender_key NOT IN ({held_up}) AND n.sender_key NOT IN ({busy}))
    ORDER BY n.receiver_id, n.priority, n.id LIMIT {limit:d}
) part"""
HELD_UP = """
SELECT CASE WHEN refused_since IS NULL THEN ordering_key ELSE COALESCE(sender_key, ordering_key) END
FROM outbox_notification WHERE receiver_id = {receiver:d} AND retry_at > %s"""

# As Unix seconds, since reading them as datetimes costs more than the rest of the row.
TIMES = {
    "postgresql": "date_part('epoch', n.created_at) AS created, date_part('epoch', n.expires_at) AS expires",
    "sqlite": "(julianday(n.created_at) - 2440587.5) * 86400, (julianday(n.expires_at) - 2440587.5) * 86400",
}
REFUSED = {
    "postgresql": "date_part('epoch', n.refused_since) AS refused",
    "sqlite": "(julianday(n.refused_since) - 2440587.5) * 86400",
}


class Holding(NamedTuple):
    """What the dispatcher says about a receiver that it holds."""

    busy: Collection[int] = ()  # The ordering keys that it is still working on.
    room: int = FIRST_BATCH
    since: float = math.inf  # When it read the oldest of those keys' rows, in Unix seconds.


class Round(NamedTuple):
    holder: str
    holdings: dict[int, Holding]
    touched: set[int]  # Held receivers that need attention, whether or not they have new rows.
    outcomes: Sequence[Outcome]
    claim: bool = True  # False once the dispatcher holds all the receivers it can.
    crowded: Collection[int] = ()  # Clients that hold their share of this dispatcher.
    leaving: bool = False
    sockets: Collection[int] | None = None  # A link process serves only the receivers connected to it.


class Lease(NamedTuple):
    client_id: int
    failing: bool
    jobs: list[Job]
    # Some of the rows that were read had ended, so a short list may not be the last.
    passed_over: bool = False


def due(holder: str, now: datetime, sockets: Collection[int] | None = None) -> QuerySet[Receiver]:
    return Receiver.objects.filter(
        Q(socket__in=[False]) if sockets is None else Q(pk__in=sockets),  # IN, so that SQLite uses the index.
        Q(leased_by=holder) | Q(leased_until=None) | Q(leased_until__lt=now),
        Q(paused_until=None) | Q(paused_until__lte=now),
        due_at__lte=now,
    )


def _first(receivers: QuerySet[Receiver]) -> QuerySet[Receiver, Any]:
    return receivers.order_by("due_at").values_list("pk")[:CLAIM]


first_due = prepared.rows(lambda *arguments: _first(due(*arguments)))
_locked = prepared.rows(lambda ids: Receiver.objects.filter(pk__in=ids).select_for_update().order_by("pk"))
_clients = prepared.rows(lambda ids: Client.objects.filter(pk__in=ids))


@prepared.update
def _lease(
    ids: Collection[int], holder: str, until: datetime | None, due_at: datetime | None, since: datetime | None
) -> Any:
    lease = {"leased_by": holder, "leased_until": until, "due_at": due_at, "busy_since": since}
    return Receiver.objects.filter(pk__in=ids), lease


@prepared.rows
def _first_retries(ids: Collection[int]) -> Any:
    retries = Notification.objects.filter(receiver__in=ids, retry_at__isnull=False)
    return retries.values_list("receiver").annotate(Min("retry_at"))


def exchange(round_: Round) -> dict[int, Lease | None]:
    """The receivers that were looked at: with their next rows, or None for those no longer held."""
    given_up = refusals.overdue(round_.outcomes, {pk: held.busy for pk, held in round_.holdings.items()})
    hand_on([*round_.outcomes, *given_up])  # Outside the receivers' locks, which come after deliveries'.
    ids = round_.touched | {outcome.job.receiver_id for outcome in round_.outcomes} | _claimable(round_)
    if not ids:
        return {}
    with transaction.atomic():
        receivers = {receiver.pk: receiver for receiver in _locked(ids)}
        now = timezone.now()
        record(round_.outcomes, receivers, now)
        refusals.fail(given_up)

        ours = {
            pk: round_.holdings.get(pk, Holding())
            for pk, receiver in receivers.items()
            if receiver.leased_by == round_.holder or not receiver.leased_until or receiver.leased_until < now
        }
        paused = {pk: until for pk in ours if (until := receivers[pk].paused_until) and until > now}
        gone = {pk for pk in ours if round_.leaving or not (round_.sockets is None or pk in round_.sockets)}
        wanted = {pk: held for pk, held in ours.items() if held.room and pk not in paused and pk not in gone}
        jobs, passed_over = _next_jobs(wanted, receivers, now)
        if round_.sockets:
            _number(jobs, receivers)

        kept = [pk for pk, holding in ours.items() if (holding.busy or pk in jobs) and pk not in gone]
        # Due when the lease ends, so that another worker takes over if this one dies.
        if kept:
            since = min(now.timestamp(), *(ours[pk].since for pk in kept)) - CLOCK_SKEW
            _lease(kept, round_.holder, now + LEASE, now + LEASE, datetime.fromtimestamp(since, UTC))
        released = ours.keys() - kept
        _release(released, paused | dict.fromkeys(gone, now))
    leases = {
        pk: Lease(receivers[pk].client_id, receivers[pk].failing, jobs.get(pk, []), passed_over)
        for pk in kept
    }
    return {pk: leases.get(pk) for pk in ids}


def _claimable(round_: Round) -> set[int]:
    if round_.leaving or round_.sockets == set():
        return set()
    asked = round_.holder, timezone.now(), *([] if round_.sockets is None else [round_.sockets])
    if round_.claim and not round_.crowded:
        return {pk for (pk,) in first_due(*asked)}
    welcome = Q(leased_by=round_.holder) | (~Q(client__in=round_.crowded) if round_.claim else Q())
    return {pk for (pk,) in _first(due(*asked).filter(welcome))}  # type: ignore[arg-type]


def _release(ids: set[int], known: dict[int, datetime]) -> None:
    """Each is due again at the time given, or else at its first retry, or else when a row is added."""
    times = known | dict(_first_retries(ids - known.keys())) if ids else {}
    by_time = defaultdict(list)
    for pk in ids:
        by_time[times.get(pk)].append(pk)
    for due_at, group in by_time.items():
        _lease(group, "", None, due_at, None)


def _next_jobs(
    wanted: dict[int, Holding], receivers: dict[int, Receiver], now: datetime
) -> tuple[dict[int, list[Job]], bool]:
    """With whether rows were ended here. A receiver with only such rows gets an empty list: more may wait."""
    # A probe prefers a message that has not failed yet, since the fault may lie with those that have.
    probes = {
        pk: holding._replace(busy=[*holding.busy, *receivers[pk].refused_keys])
        for pk, holding in wanted.items()
        if receivers[pk].failing
    }
    rows = _read(probes, retrying_after=datetime.fromtimestamp(0, UTC))
    probed = {row[2] for row in rows}
    rows += _read({pk: holding for pk, holding in wanted.items() if pk not in probed}, retrying_after=now)

    jobs: dict[int, list[Job]] = {row[2]: [] for row in rows}
    dead: dict[str, list[int]] = defaultdict(list)
    owners = {receivers[pk].client_id for pk in jobs}
    clients = {client.pk: client for client in _clients(owners)} if owners else {}
    secrets, moment = {pk: client.signing_secrets(now) for pk, client in clients.items()}, now.timestamp()
    for _, pk, receiver_id, key, nonce, url, related, body, *rest, refused, sender, alive in sorted(rows):
        client = clients[receivers[receiver_id].client_id]
        head = pk, receiver_id, key, webhook_id(pk, nonce), url, related, body, secrets[client.pk]
        job = Job._make((*head, *rest, None, refused, sender))
        if not client.enabled:
            dead["Its client is disabled"].append(pk)
        elif not alive:
            dead["Its resource has ended"].append(pk)
        elif job.expires <= moment:
            dead[State.EXPIRED].append(pk)
        else:
            jobs[receiver_id].append(job)
    _add_remotes(jobs, dead)
    for reason, ids in dead.items():
        if reason == State.EXPIRED:
            finish(Notification.objects.filter(pk__in=ids), State.EXPIRED)
        else:
            finish(Notification.objects.filter(pk__in=ids), State.CANCELLED, result=reason)
    return jobs, bool(dead)


def _add_remotes(jobs: dict[int, list[Job]], dead: dict[str, list[int]]) -> None:
    for pk, own in jobs.items():
        if own and own[0].url.startswith(REMOTE):
            remote_id, _, path = own[0].url.removeprefix(REMOTE).partition("/")
            remote = Remote.objects.filter(pk=int(remote_id)).first()
            jobs[pk] = [job._replace(url=f"/{path}", remote=remote) for job in own if remote]
            if not remote:
                dead["Its remote system was removed"] += [job.id for job in own]


def _number(jobs: dict[int, list[Job]], receivers: dict[int, Receiver]) -> None:
    """Stored, so that a repeat has the same number on any socket (TS 29.122 clause 5.2.5.4)."""
    numbered = []
    for pk, own in jobs.items():
        receiver = receivers[pk]
        for place, job in enumerate(own):
            if job.sequence is None:
                receiver.sequence = receiver.sequence % LAST_SEQUENCE + 1
                own[place] = job._replace(sequence=receiver.sequence)
                numbered.append({"id": job.id, "sequence": receiver.sequence})
    bulk.update(Notification, numbered, where=["id"])
    bulk.update(Receiver, [{"id": pk, "sequence": receivers[pk].sequence} for pk in jobs], where=["id"])


def _read(wanted: dict[int, Holding], retrying_after: datetime) -> list[tuple]:
    """The first rows of each receiver, except those behind a row that is in flight or awaits its retry."""
    selects = [
        NEXT_ROWS.format(
            receiver=pk,
            times=TIMES[connection.vendor],
            refused=REFUSED[connection.vendor],
            busy=", ".join(f"{key:d}" for key in (-1, *busy)),
            held_up=HELD_UP.format(receiver=pk),
            limit=room,
        )
        for pk, (busy, room, _) in wanted.items()
    ]
    moment = connection.ops.adapt_datetimefield_value(retrying_after)
    rows = []
    with connection.cursor() as cursor:
        for start in range(0, len(selects), UNION):
            part = selects[start : start + UNION]
            cursor.execute(" UNION ALL ".join(part), [moment] * 2 * len(part))
            rows += cursor.fetchall()
    return rows
