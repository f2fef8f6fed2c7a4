"""What an attempt means for its notification and for its receiver."""

import logging
import random
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from django.conf import settings
from django.db import connection
from django.db.models import F, Q, QuerySet, Value
from django.db.models.functions import Greatest

from apps.core.outbox.http import Answer
from apps.core.outbox.models import URGENT, Attempt, Notification, Priority, Receiver, Remote, State
from apps.core.outbox.services import finish
from apps.core.runtime import declarations
from apps.core.runtime.database import bulk, statements
from apps.core.runtime.database.statements import Sql

logger = logging.getLogger(__name__)

LONGEST_WAIT = 600.0
HEALTH = (
    *("failures", "failing_since", "refusing_since", "refused_keys", "paused_until", "last_error"),
    *("fault_since", "last_fault_at", "last_failed_id"),
)
REFUSALS = (401, 403, 404)  # A receiver also answers these while it is being deployed.
REFUSED_KEYS = 100

# A row that has moved to another receiver meanwhile starts afresh there.
_POSTPONE = """
UPDATE outbox_notification SET attempts = attempts + 1, result = %s, retry_at = %s, sequence = %s,
    refused_since = CASE WHEN %s THEN refused_since ELSE %s END
WHERE id = %s AND receiver_id + 0 = %s AND ended_at IS NULL"""  # + 0, so that only the id's index fits.


class Job(NamedTuple):
    """A notification in a worker's hands. Times are Unix seconds."""

    id: int
    receiver_id: int
    ordering_key: int
    webhook_id: str
    url: str
    related: str
    body: str
    signing_secrets: tuple[str, ...]
    attempts: int
    created: float
    expires: float
    kind: str
    subject: str
    delivery_id: int | None
    sequence: int | None
    remote: Remote | None = None  # With one, `url` is a path under its API root.
    refused_since: float | None = None
    sender_key: int | None = None
    priority: int = Priority.NORMAL.value

    @property
    def is_urgent(self) -> bool:
        return self.priority <= URGENT


class Outcome(NamedTuple):
    job: Job
    result: str
    status: int | None = None
    retry: bool = False
    retry_after: float = 0.0
    body: bytes = b""
    refused: bool = False  # With `retry` until its grace time is over.

    @property
    def sent(self) -> bool:
        return self.status is not None and 200 <= self.status < 300


class Style(NamedTuple):
    """How one kind of notification is sent, if not as JSON in a POST whose answer does not matter."""

    method: str = "POST"
    media_type: str = "application/json"
    # Gets the outcomes that end a notification, before they are stored, and again after a crash.
    answered: Callable[[list[Outcome]], None] | None = None
    refusals: tuple[int, ...] = REFUSALS  # The statuses that are retried for the grace time.
    # Selects which of those that handed over a delivery an operator may send again. Without it, none.
    replayable: Callable[[], Q] | None = None
    replaying: Callable[[QuerySet[Notification]], None] | None = None  # Gets them before they go out again.


PLAIN = Style()


def style_of(kind: str) -> Style:
    return declarations.keyed("notification_kinds").get(kind, PLAIN)


def _may_pass(job: Job, answer: Answer) -> bool:
    """Whether it is a refusal that a receiver also gives while it is being deployed."""
    if job.remote:  # Its 401 is retried until the end. Once it has taken our token, a 403 is its verdict.
        return answer.status == 404 and answer.document.get("cause") != "USER_NOT_FOUND"
    return answer.status in style_of(job.kind).refusals


def _grace_left(job: Job, now: float) -> float:
    return (job.refused_since or now) + settings.VAE_NOTIFY_GRACE - now


def outcome_of(job: Job, answer: Answer) -> Outcome:
    if not answer.ok and _may_pass(job, answer):
        retry = _grace_left(job, time.time()) > 0
        return Outcome(job, answer.summary, answer.status, retry, body=answer.body, refused=True)
    retry_after = answer.retry_after if answer.passing else 0.0
    return Outcome(job, answer.summary, answer.status, answer.passing, retry_after, answer.body)


def hand_on(outcomes: Sequence[Outcome]) -> None:
    for kind, style in declarations.keyed("notification_kinds").items():
        if style.answered and (ends := [o for o in outcomes if o.job.kind == kind and not o.retry]):
            style.answered(ends)


def backoff(wait: float, age: float) -> float:
    """Seconds to wait: at most 15 in a short outage, and a tenth of a long one's age, with jitter."""
    return min(max(wait, 1.0), max(15.0, age / 10), LONGEST_WAIT) * random.uniform(0.8, 1.2)


def _mark_sent(ids: list[int], now: datetime, result: str, which: str = "%s", end: str = "") -> Sql:
    return Sql(
        f"UPDATE outbox_notification SET state = '{State.SENT.value}', ended_at = %s, result = %s, "
        f"retry_at = NULL, msg_id = NULL, attempts = attempts + 1 WHERE id IN ({which}) {end}",
        [now, result, ids],
    )


def mark_sent_unless_locked(ids: list[int], now: datetime, result: str) -> Sql:
    """For a caller without the receivers' locks, who must not wait for their holder. It gives the ids."""
    if not connection.features.has_select_for_update_skip_locked:
        return _mark_sent(ids, now, result, end="RETURNING id")
    free = "SELECT id FROM outbox_notification WHERE id IN (%s) FOR NO KEY UPDATE SKIP LOCKED"
    return _mark_sent(ids, now, result, free, "RETURNING id")


def record(outcomes: Sequence[Outcome], receivers: dict[int, Receiver], now: datetime) -> None:
    """The caller holds the receivers' locks."""
    ended: dict[tuple[bool, str], list[int]] = defaultdict(list)
    changed = set()
    for outcome in outcomes:
        job = outcome.job
        if outcome.retry:
            _postpone(outcome, now)
        else:
            ended[outcome.sent, outcome.result].append(job.id)
            if outcome.refused:
                _share_grace(job)
        receiver = receivers.get(job.receiver_id)
        if receiver and (receiver.has_fault or not outcome.sent):
            _judge(receiver, outcome, now)
            changed.add(receiver)

    for (sent, result), ids in ended.items():
        if sent:  # Also true of a row that expired or was cancelled while in flight.
            statements.write(_mark_sent(ids, now, result))
        else:
            rows = Notification.objects.filter(pk__in=ids)
            finish(
                rows.filter(receiver__in=receivers), State.FAILED, attempts=F("attempts") + 1, result=result
            )
    failures = [outcome for outcome in outcomes if not outcome.sent]
    bulk.insert(
        Attempt,
        [{"notification_id": f.job.id, "at": now, "status": f.status, "result": f.result} for f in failures],
    )
    bulk.update(
        Receiver, [{name: getattr(r, name) for name in ("id", *HEALTH)} for r in changed], where=["id"]
    )


def _postpone(outcome: Outcome, now: datetime) -> None:
    job, moment = outcome.job, now.timestamp()
    wait = max(backoff(2 ** min(job.attempts, 10), moment - job.created), outcome.retry_after)
    wait = min(wait, job.expires - moment, _grace_left(job, moment) if outcome.refused else wait)
    # A WebSocket's peer drops a number that it has seen, so one that it answered is used up.
    sequence = None if outcome.status else job.sequence
    refused = outcome.refused and bool(job.refused_since), now if outcome.refused else None
    changes = outcome.result, now + timedelta(seconds=wait), sequence, *refused
    # Not a queryset: one client's thousands of failures would hold up the round for everybody.
    statements.write(Sql(_POSTPONE, [*changes, job.id, job.receiver_id]))


def _share_grace(job: Job) -> None:
    """The wait behind a refused row counts, or each row in turn would take the whole grace time."""
    since = datetime.fromtimestamp(job.refused_since or 0, UTC)
    behind = Notification.objects.filter(
        receiver=job.receiver_id, ordering_key=job.ordering_key, sender_key=job.sender_key, ended_at=None
    )
    behind.filter(refused_since=None).update(refused_since=Greatest("created_at", Value(since)))


def _judge(receiver: Receiver, outcome: Outcome, now: datetime) -> None:
    was_failing = receiver.failing
    if outcome.sent:
        receiver.fault_since = None
    else:
        receiver.fault_since, receiver.last_fault_at = receiver.fault_since or now, now
        receiver.last_error, receiver.last_failed_id = outcome.result, outcome.job.id
    if outcome.refused:
        key = outcome.job.sender_key or outcome.job.ordering_key
        receiver.refused_keys = list(dict.fromkeys([key, *receiver.refused_keys]))[:REFUSED_KEYS]
        receiver.refusing_since = receiver.refusing_since or now
    else:
        receiver.refusing_since, receiver.refused_keys = None, []
    if not outcome.retry and not outcome.refused:
        receiver.failures, receiver.failing_since = 0, None
    elif was_failing or not outcome.job.attempts:
        # Repeats do not count, or one message that it cannot digest would pause all the others.
        receiver.failures += 1
        receiver.failing_since = receiver.failing_since or now

    pause = min(outcome.retry_after, LONGEST_WAIT) if outcome.retry else 0.0
    if receiver.failing and receiver.failing_since:
        outage = (now - receiver.failing_since).total_seconds()
        if outcome.refused:  # However long it lasts, several probes fall within a message's grace time.
            outage = min(outage, settings.VAE_NOTIFY_GRACE / 8)
        pause = max(pause, backoff(outage, outage))
    if pause > 0:
        receiver.paused_until = max(now + timedelta(seconds=pause), receiver.paused_until or now)
    if receiver.failing != was_failing:
        news = f"is failing: {outcome.result}" if receiver.failing else "answers again"
        logger.info("Receiver %d of client %d %s", receiver.pk, receiver.client_id, news)
