"""Samples the traffic from the tables, so that counting costs the messages' own path nothing."""

from datetime import datetime
from typing import Any, NamedTuple

from django.db.models import Q, QuerySet, Sum
from django.utils import timezone

from apps.console.models import Sample
from apps.core.devices import kinds
from apps.core.devices.models import Delivery, Receipt, Result
from apps.core.outbox.models import UNDELIVERED, Attempt, Notification, Priority, State
from apps.core.outbox.services import SENT_AGAIN
from apps.core.runtime import declarations
from apps.core.runtime.background.housekeeping import ago, delete_batch
from apps.core.runtime.database.locks import locked
from apps.core.runtime.database.tail import Tail
from apps.core.runtime.models import Tally
from apps.core.runtime.monitoring import metrics

INTERVAL = 5.0
KEPT = 24 * 3600
AT_ONCE = 10_000
LATENCIES = 500  # The newest in each sample.


class Traffic(NamedTuple):
    """Rows that are counted, and drawn under Messages per second."""

    label: str
    model: Any
    condition: dict[str, str]
    page: Any = None  # The model whose list shows just these rows, if there is one.


# The counts that also add up for /metrics.
TOTALS = {
    "downlinks": ("vae_downlinks", "Downlink deliveries accepted."),
    "uplinks": ("vae_uplinks", "Uplink messages accepted, once for each subscription."),
    "messages": ("vae_msgin5g_messages", "MSGin5G messages answered."),
    "failed_attempts": ("vae_failed_attempts", "HTTP requests of the outbox that failed."),
    "undelivered": ("vae_undelivered_notifications", "Notifications that failed or expired."),
    "failed_deliveries": ("vae_failed_deliveries", "Deliveries with the result FAIL."),
}
# The links' own counters. Each is a column of `Sample` too.
LINK_COUNTERS = {
    metrics.RELAYED: ("vae_relayed_messages", "Awareness messages, once for each hearer.", ()),
    metrics.DROPPED: (
        "vae_dropped_messages",
        "Awareness messages that a hearer was not sent.",
        ("thinned", "stale", "memory", "unreachable"),
    ),
    metrics.REFUSED: ("vae_refused_uplinks", "Not stored, or not relayed.", ("overload", "relay limit")),
    metrics.UNREADABLE: ("vae_unreadable_uplinks", "Payloads that were to be read, and could not be.", ()),
}


def take_sample() -> None:
    before, now = Sample.objects.order_by("-at").first(), timezone.now()
    if before and (now - before.at).total_seconds() < INTERVAL / 2:
        return  # A second beat has asked too.
    sample = Sample(at=now, seconds=round((now - before.at).total_seconds(), 2) if before else 0)
    failed: dict[str, Any] = {"result__startswith": SENT_AGAIN, "_negated": True}
    counted = {"failed_attempts": Traffic("", Attempt, failed)} | declarations.keyed("traffic")
    for name, (_, model, condition, _) in counted.items():
        tail = Tail.thawed(before.places[name]) if before else Tail()
        count, tail = _count_new(model.objects.all(), tail, Q(**condition))
        setattr(sample, name, count)
        sample.places[name] = tail.frozen()
    _add_link_counters(sample, before)
    _add_outcomes(sample, before.at if before else ago(KEPT))
    with locked("sample"):
        if Sample.objects.order_by("-at").first() == before:  # Otherwise another worker has counted these.
            sample.save()
            metrics.add({(name, ""): getattr(sample, name) for name in TOTALS})


def _count_new(rows: QuerySet[Any], tail: Tail, condition: Q) -> tuple[int, Tail]:
    """Each row counts once, even if it was committed after a later one."""
    count, wanted = 0, condition or Q(pk__isnull=False)
    while True:
        new = rows.filter(tail.unread()).annotate(wanted=wanted).order_by("pk")
        found = list(new.values_list("pk", "wanted")[:AT_ONCE])
        count, tail = count + sum(row[1] for row in found), tail.after([row[0] for row in found])
        if len(found) < AT_ONCE:
            return count, tail


def _add_link_counters(sample: Sample, before: Sample | None) -> None:
    """What the links relay, drop and refuse leaves no rows, so they count it themselves."""
    for name in LINK_COUNTERS:
        total = sample.places[name] = Tally.objects.filter(name=name).aggregate(all=Sum("value", default=0))[
            "all"
        ]
        earlier = before.places.get(name, total) if before else total
        setattr(sample, name, min(max(int(total - earlier), 0), 2**31 - 1))


def _add_outcomes(sample: Sample, since: datetime) -> None:
    ended = Notification.objects.filter(ended_at__gt=since, ended_at__lte=sample.at)
    settled = Delivery.objects.filter(settled_at__gt=since, settled_at__lte=sample.at)
    sample.undelivered = ended.filter(state__in=UNDELIVERED).count()
    harmless = [name for name, kind in kinds.declared().items() if kind.model.may_reach_nobody]
    sample.failed_deliveries = settled.filter(result=Result.FAIL).exclude(kind__in=harmless).count()

    answered = Receipt.objects.filter(at__gt=since).order_by("-at").values_list("delivery", flat=True)
    succeeded = settled.filter(pk__in=set(answered[: LATENCIES * 4]), result=Result.SUCCESS)
    sample.delivery_p50, sample.delivery_p95 = _latencies(
        succeeded.exclude(priority=Priority.BULK), "settled_at"
    )
    sample.notification_p50, sample.notification_p95 = _latencies(ended.filter(state=State.SENT), "ended_at")


def _latencies(rows: QuerySet[Any], end: str) -> tuple[float | None, float | None]:
    times = rows.order_by(f"-{end}").values_list("created_at", end)[:LATENCIES]
    spans = sorted(round((done - created).total_seconds() * 1000, 1) for created, done in times)
    return (spans[len(spans) // 2], spans[len(spans) * 95 // 100]) if spans else (None, None)


def purge_samples() -> int:
    newest = Sample.objects.order_by("-at").values("pk")[:1]  # The next one counts on from it.
    return delete_batch(Sample.objects.filter(at__lt=ago(KEPT)).exclude(pk__in=newest))
