"""/metrics. Everything comes from the database, so every web process gives the same, whole answer."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate

from django.conf import settings
from django.db.models import Sum
from django.http import HttpRequest, HttpResponse
from django.utils import timezone
from django.utils.crypto import constant_time_compare
from django.views.decorators.http import require_safe
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from apps.console import dashboard
from apps.console.models import Sample
from apps.console.services import INTERVAL, LINK_COUNTERS, TOTALS
from apps.core.capif.models import Call, Invoker, Provider
from apps.core.clients.principals import bearer_token
from apps.core.devices.models import Device
from apps.core.devices.services import presence
from apps.core.runtime.adminkit import counted
from apps.core.runtime.background.housekeeping import ago
from apps.core.runtime.models import Purge, Tally
from apps.core.runtime.monitoring import metrics
from apps.core.runtime.processes import heartbeats
from apps.core.sbi.problems import Problem


def _counters() -> Iterator[Metric]:
    tallies: dict[str, dict[str, float]] = defaultdict(dict)
    for name, labels, value in Tally.objects.order_by("labels").values_list("name", "labels", "value"):
        tallies[name][labels] = value

    requests = CounterMetricFamily("vae_http_requests", "Requests on the web port.", labels=["api", "status"])
    for labels, value in tallies["requests"].items():
        requests.add_metric(labels.split(), value)
    yield requests

    durations = HistogramMetricFamily("vae_http_request_seconds", "Time in Django.", labels=["api"])
    for api, seconds in tallies["seconds"].items():
        counts = accumulate(tallies["bucket"].get(f"{api} {n}", 0) for n in range(len(metrics.BUCKETS)))
        durations.add_metric(
            [api], list(zip(map(floatToGoString, metrics.BUCKETS), counts, strict=True)), seconds
        )
    yield durations

    for name, (metric, kind) in TOTALS.items():
        family = CounterMetricFamily(metric, kind)
        family.add_metric([], tallies[name].get("", 0))
        yield family

    for name, (metric, meaning, reasons) in LINK_COUNTERS.items():
        family = CounterMetricFamily(metric, meaning, labels=["reason"] if reasons else [])
        for reason in reasons or [""]:
            family.add_metric([reason] if reason else [], tallies[name].get(reason, 0))
        yield family


def _gauges() -> Iterator[Metric]:
    waiting, oldest = dashboard.backlog()
    purge = Purge.objects.order_by("-pk").first()
    for name, meaning, value in (
        ("vehicles_online", "On the device link.", Device.objects.filter(presence.connected()).count()),
        ("outbox_backlog", f"Waiting notifications, up to {dashboard.MOST}.", waiting),
        (
            "outbox_oldest_seconds",
            "Its age.",
            (timezone.now() - oldest.created_at).total_seconds() if oldest else 0,
        ),
        ("receivers_failing", "In use, and with no success since a fault.", dashboard.failing_count()),
        ("last_purge_timestamp_seconds", "When the purge last ran.", purge.at.timestamp() if purge else 0),
    ):
        yield GaugeMetricFamily(f"vae_{name}", meaning, value)

    up = Counter(heartbeats.alive().filter(problem="").values_list("role", flat=True))
    processes = GaugeMetricFamily("vae_processes", "Healthy processes and connections.", labels=["role"])
    for role in {"link", "worker", "beat", *heartbeats.alive().values_list("role", flat=True)}:
        processes.add_metric([role], up[role])
    yield processes

    latency = GaugeMetricFamily("vae_latency_seconds", "In the last sample.", labels=["to", "percentile"])
    sample = Sample.objects.filter(at__gt=ago(INTERVAL * 3)).order_by("-at").first()
    for to, column in (("devices", "delivery"), ("servers", "notification")):
        for percentile in ("50", "95"):
            if (milliseconds := getattr(sample, f"{column}_p{percentile}", None)) is not None:
                latency.add_metric([to, percentile], milliseconds / 1000)
    yield latency


def _capif() -> Iterator[Metric]:
    if not (provider := Provider.in_use()):
        return
    if end := provider.expires_at:
        yield GaugeMetricFamily("vae_capif_expiry_timestamp_seconds", "Of our certificates.", end.timestamp())
    yield GaugeMetricFamily("vae_capif_renewal_failing", "1 or 0.", bool(provider.renewal_error))
    waiting = counted(Call.objects.all(), dashboard.MOST)
    yield GaugeMetricFamily("vae_capif_log_backlog", f"Calls to log, up to {dashboard.MOST}.", waiting)
    unlogged = Invoker.objects.aggregate(all=Sum("unlogged", default=0))["all"]
    yield CounterMetricFamily("vae_capif_unlogged_calls", "Refused by the core, or given up.", unlogged)


class DatabaseCollector(Collector):
    def collect(self) -> list[Metric]:
        return [*_counters(), *_gauges(), *_capif()]


@require_safe
def scrape(request: HttpRequest) -> HttpResponse:
    token = bearer_token(request.headers.get("Authorization", ""))
    if not settings.VAE_METRICS_TOKEN or not constant_time_compare(token, settings.VAE_METRICS_TOKEN):
        detail = "Set VAE_METRICS_TOKEN on the server, and send it as 'Authorization: Bearer ...'."
        raise Problem(401, detail, headers={"WWW-Authenticate": "Bearer"})
    return HttpResponse(generate_latest(DatabaseCollector()), CONTENT_TYPE_PLAIN_0_0_4)
