"""Samples the traffic from the tables, so that counting costs the messages' own path nothing."""

from datetime import datetime
from typing import Any

from django.db.models import Max, QuerySet
from django.utils import timezone

from apps.console.models import Sample
from apps.core.devices.models import Delivery, Receipt, Result
from apps.core.outbox.models import UNDELIVERED, Attempt, Notification, Priority, State
from apps.core.runtime.housekeeping import ago, delete_batch, purge
from apps.msgin5g.delivery.models import Message
from apps.vae.message_delivery.models import DownlinkMessageDelivery

INTERVAL = 5.0
KEPT = 24 * 3600
LATENCIES = 500  # The newest in each sample.

# Each count's table, and what its rows must be.
COUNTED: dict[str, tuple[Any, dict[str, str]]] = {
    "downlinks": (Delivery, {"kind": DownlinkMessageDelivery._meta.label_lower}),
    "uplinks": (Notification, {"kind": "uplink"}),
    "messages": (Message, {"report": ""}),
    "failed_attempts": (Attempt, {}),
}


def take_sample() -> None:
    before, now = Sample.objects.order_by("-at").first(), timezone.now()
    if before and (now - before.at).total_seconds() < INTERVAL / 2:
        return  # A second beat has asked too.
    sample = Sample(at=now)
    for name, (model, condition) in COUNTED.items():
        first = before.last_ids[name] if before else 0
        last = sample.last_ids[name] = model.objects.aggregate(last=Max("pk"))["last"] or first
        if before:
            setattr(sample, name, model.objects.filter(pk__gt=first, pk__lte=last, **condition).count())
    if before:
        sample.seconds = round((now - before.at).total_seconds(), 2)
        _add_outcomes(sample, before.at)
    sample.save()


def _add_outcomes(sample: Sample, since: datetime) -> None:
    ended = Notification.objects.filter(ended_at__gt=since, ended_at__lte=sample.at)
    settled = Delivery.objects.filter(settled_at__gt=since, settled_at__lte=sample.at)
    sample.undelivered = ended.filter(state__in=UNDELIVERED).count()
    sample.failed_deliveries = settled.filter(result=Result.FAIL).count()

    answered = Receipt.objects.filter(at__gt=since).order_by("-at").values_list("delivery", flat=True)
    succeeded = settled.filter(pk__in=set(answered[: LATENCIES * 4]), result=Result.SUCCESS)
    sample.delivery_p50, sample.delivery_p95 = _latencies(
        succeeded.exclude(priority=Priority.FILE), "settled_at"
    )
    sample.notification_p50, sample.notification_p95 = _latencies(ended.filter(state=State.SENT), "ended_at")


def _latencies(rows: QuerySet[Any], end: str) -> tuple[float | None, float | None]:
    times = rows.order_by(f"-{end}").values_list("created_at", end)[:LATENCIES]
    spans = sorted(round((done - created).total_seconds() * 1000, 1) for created, done in times)
    return (spans[len(spans) // 2], spans[len(spans) * 95 // 100]) if spans else (None, None)


@purge.step
def purge_samples() -> int:
    return delete_batch(Sample.objects.filter(at__lt=ago(KEPT)))
