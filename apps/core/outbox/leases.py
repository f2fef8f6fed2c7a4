"""The dispatcher's side of the database: one transaction stores outcomes, takes leases and reads rows."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from django.db.models import Min, Q, QuerySet
from django.utils import timezone

from apps.core.outbox import fairness, queue, refusals, shares
from apps.core.outbox.models import REMOTE, Notification, Receiver, Remote, State
from apps.core.outbox.outcomes import Job, Outcome, hand_on, record
from apps.core.outbox.queue import Holding
from apps.core.outbox.services import expire, finish
from apps.core.outbox.shares import Part, Share
from apps.core.runtime.database import bulk, prepared, statements

LEASE = timedelta(seconds=3)
CLOCK_SKEW = 1.0  # Seconds between the machine that reads a row and the one that ends it.
CLAIM = 200  # New receivers in one round.
CLAIM_PER_CLIENT = 32
_CLAIM_READS = 16  # Each looks past the clients that filled the one before.
LAST_SEQUENCE = 9999  # Four digits fit both readings of the standard's "four bytes".


class Round(NamedTuple):
    holder: str
    holdings: dict[int, Holding]
    touched: set[int]  # Held receivers that need attention, whether or not they have new rows.
    outcomes: Sequence[Outcome]
    claim: bool = True  # Whether it takes receivers that it does not hold yet.
    crowded: Collection[int] = ()  # Clients that hold their share of this dispatcher.
    leaving: bool = False
    sockets: Collection[int] | None = None  # A link process serves only the receivers connected to it.
    followed: Collection[int] = ()  # Held receivers whose new rows it reads the short way.


class Lease(NamedTuple):
    client_id: int
    failing: bool
    jobs: list[Job]
    # Some of the rows that were read had ended, so a short list may not be the last.
    passed_over: bool = False
    is_healthy: bool = False  # A success would change nothing on its row.
    part: Part = Part()
    room: int = queue.FIRST_BATCH  # The rows that were asked for. With 0, it was not read.


def due(holder: str, now: datetime, sockets: Collection[int] | None = None) -> QuerySet[Receiver]:
    return Receiver.objects.filter(
        Q(socket__in=[False]) if sockets is None else Q(pk__in=sockets),  # IN, so that SQLite uses the index.
        Q(leased_by=holder) | Q(leased_until=None) | Q(leased_until__lt=now),
        Q(paused_until=None) | Q(paused_until__lte=now),
        due_at__lte=now,
    )


first_due = prepared.rows(lambda *arguments: due(*arguments).order_by("due_at").values_list("pk")[:CLAIM])


@prepared.rows
def _others_due(passed: Any, followed: Any, crowded: Any, holder: Any, *arguments: Any) -> Any:
    welcome = due(holder, *arguments).filter(Q(leased_by=holder) | ~Q(client__in=crowded))
    others = welcome.exclude(pk__in=followed).exclude(client__in=passed)
    return others.order_by("due_at").values_list("pk", "client")[:CLAIM]


_inviting = prepared.rows(
    lambda now: Receiver.objects.filter(invites_until__gt=now).values_list("pk")[:CLAIM]
)
_locked = prepared.rows(lambda ids: Receiver.objects.filter(pk__in=ids).select_for_update().order_by("pk"))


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
    with statements.together():
        receivers = {receiver.pk: receiver for receiver in _locked(ids)}
        now = timezone.now()
        record(round_.outcomes, receivers, now)
        refusals.fail(given_up)

        held = {pk: round_.holdings.get(pk, Holding()) for pk in receivers}
        found = {
            pk: shares.part_of(each, round_.holder, held[pk].busy, now) for pk, each in receivers.items()
        }
        ours = {pk: part for pk, part in found.items() if part}
        paused = {pk: until for pk in ours if (until := receivers[pk].paused_until) and until > now}
        gone = {pk for pk in ours if round_.leaving or not (round_.sockets is None or pk in round_.sockets)}
        wanted = {
            pk: (receivers[pk].client_id, held[pk]._replace(slots=part.reads))
            for pk, part in ours.items()
            if held[pk].room and part.reads and pk not in paused and pk not in gone
        }
        reads = fairness.next_reads(wanted)
        jobs, passed_over = _next_jobs(reads, receivers, now)
        if round_.sockets:
            _number(jobs, receivers)

        def expects_rows(pk: int) -> bool:
            awaits_slots = ours[pk].reads != ours[pk].due_to_it and shares.is_inviting(receivers[pk], now)
            return (held[pk].lingers or awaits_slots) and pk not in paused and not receivers[pk].failing

        put_off = wanted.keys() - reads.keys()
        in_work = jobs.keys() | put_off
        kept = [pk for pk in ours if (held[pk].busy or pk in in_work or expects_rows(pk)) and pk not in gone]
        unread = {pk: now for pk in ours if not held[pk].room}  # Rows may wait, behind those due by now.
        rows = [_renewed(receivers[pk], round_.holder, held[pk], ours[pk], now) for pk in kept]
        left = {pk: ours[pk].others for pk in ours.keys() - kept}
        rows += [_lease(receivers[pk], others, now) for pk, others in left.items() if others]
        due_again = unread | paused | dict.fromkeys(gone, now)
        rows += _released([receivers[pk] for pk in left if not left[pk]], due_again)
        bulk.update(Receiver, rows, where=["id"])

    def lease(receiver: Receiver) -> Lease:
        is_healthy = not (receiver.has_fault or receiver.pk in paused)
        own, part = jobs.get(receiver.pk, []), ours[receiver.pk]
        room = 0 if receiver.pk in put_off else reads.get(receiver.pk, held[receiver.pk]).room
        return Lease(receiver.client_id, receiver.failing, own, passed_over, is_healthy, part, room)

    return dict.fromkeys(ids) | {pk: lease(receivers[pk]) for pk in kept}


def _claimable(round_: Round) -> set[int]:
    """The receivers that are due, with as many for each client, and those whose holder wants help."""
    if round_.leaving or round_.sockets == set():
        return set()
    now = timezone.now()
    where = round_.holder, now, *([] if round_.sockets is None else [round_.sockets])
    if not round_.claim:
        return {pk for (pk,) in first_due(*where)} & round_.holdings.keys()
    asked = round_.followed, round_.crowded, *where
    page, inviting = statements.ask(_others_due.asked([], *asked), _inviting.asked(now))
    waiting = list(page)
    while len(page) == CLAIM and len(waiting) < CLAIM * _CLAIM_READS:
        page = _others_due({client_id for _, client_id in waiting}, *asked)
        waiting += page
    joinable = {pk for (pk,) in inviting if round_.sockets is None and pk not in round_.holdings}
    return {*fairness.round_robin(waiting, CLAIM_PER_CLIENT, CLAIM), *joinable}


def _lease(receiver: Receiver, holders: dict[str, Share], due_at: datetime | None) -> dict[str, Any]:
    """Its new columns."""
    until = max((share.until for share in holders.values()), default=None)
    since = min((share.since for share in holders.values()), default=None)
    return {
        "id": receiver.pk,
        "leased_by": next(iter(holders), ""),
        "leased_until": until and datetime.fromtimestamp(until, UTC),
        "busy_since": since and datetime.fromtimestamp(since, UTC),
        "shares": {name: list(share) for name, share in holders.items()} if len(holders) > 1 else {},
        "invites_until": receiver.invites_until if holders else None,
        "due_at": due_at,
        "used_at": timezone.now(),  # A writer leaves it alone while the receiver stays due.
    }


def _renewed(receiver: Receiver, holder: str, holding: Holding, part: Part, now: datetime) -> dict[str, Any]:
    """Due when the lease ends, so that another worker takes over if this one dies."""
    until = now + LEASE
    if not part.has_room:
        receiver.invites_until = None
    elif holding.is_behind and not receiver.socket:
        receiver.invites_until = until
    own = Share(part.keeps, until.timestamp(), min(now.timestamp(), holding.since) - CLOCK_SKEW)
    return _lease(receiver, {holder: own} | part.others, until)


def _released(receivers: list[Receiver], known: dict[int, datetime]) -> list[dict[str, Any]]:
    """Each is due again at the time given, or else at its first retry, or else when a row is added."""
    unknown = {receiver.pk for receiver in receivers} - known.keys()
    times = known | dict(_first_retries(unknown) if unknown else ())
    return [_lease(receiver, {}, times.get(receiver.pk)) for receiver in receivers]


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
    rows |= _read({pk: holding for pk, holding in wanted.items() if pk not in rows}, retrying_after=now)
    if not rows:
        return {}, False
    clients = {client.pk: client for client in queue.clients({receivers[pk].client_id for pk in rows})}
    jobs, dead = queue.as_jobs(rows, {pk: clients[receivers[pk].client_id] for pk in rows}, now)
    _add_remotes(jobs, dead)
    for reason, ids in dead.items():
        if reason == State.EXPIRED:
            expire(ids)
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


def _read(wanted: dict[int, Holding], retrying_after: datetime) -> dict[int, list[tuple]]:
    """Of the receivers that have any."""
    selects = [queue.next_rows(pk, holding, retrying_after) for pk, holding in wanted.items()]
    found = statements.run(*selects) if selects else []
    return {pk: rows for pk, rows in zip(wanted, found, strict=True) if rows}
