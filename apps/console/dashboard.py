"""The dashboard's figures. Each names the list of the rows behind it."""

from collections import defaultdict
from typing import Any, NamedTuple

from django.apps import apps
from django.conf import settings
from django.contrib import admin
from django.db.models import F, Min
from django.utils import timezone
from django.utils.text import capfirst

from apps.console.models import Sample
from apps.console.services import INTERVAL
from apps.core.capif.models import Invoker, Provider
from apps.core.clients.models import Client, Role
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import presence
from apps.core.outbox import health
from apps.core.outbox.models import PAUSE_AFTER, Attempt, Notification, Receiver, Remote
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import counted, list_url, page_url
from apps.core.runtime.adminkit.display import age
from apps.core.runtime.background.housekeeping import ago
from apps.core.runtime.models import Heartbeat, Purge
from apps.core.runtime.processes import heartbeats
from apps.core.sbi.models import Resource, live

WINDOWS = {"5 min": 300, "1 h": 3600, "24 h": 24 * 3600}
POINTS = 60
MOST = 100_000  # Counts stop here.
MOST_RESOURCES = 10_000  # Of each kind.
LISTED = 8


class Figure(NamedTuple):
    name: str
    value: str
    url: str
    note: str = ""
    tone: str = ""  # good, warning or bad


def number(count: int) -> str:
    return f"{count:,}" if type(count) is int else str(count)


def backlog() -> tuple[int, Notification | None]:
    """The waiting notifications' number, and the oldest."""
    waiting = Notification.objects.filter(ended_at=None)
    # With "+ 0" the database reads the index of waiting rows, and does not walk the primary key.
    first = waiting.aggregate(first=Min(F("id") + 0))["first"]
    return counted(waiting, MOST), Notification.objects.filter(pk=first or 0).first()


def failing_count() -> int:
    return counted(Receiver.objects.filter(health.failing()), MOST)


def headline() -> list[Figure]:
    online = Device.objects.filter(presence.connected()).count()
    routed = counted(Device.objects.exclude(route=""), MOST)
    waiting, oldest = backlog()
    failing = failing_count()
    paused = failing and counted(Receiver.objects.filter(health.failing(), failures__gte=PAUSE_AFTER), MOST)
    recent = list(Sample.objects.filter(at__gt=ago(INTERVAL * 3), seconds__gt=0))
    seconds = sum(s.seconds for s in recent) or 1
    rate = sum(s.downlinks + s.uplinks + s.messages for s in recent) / seconds
    refused, dropped = (sum(getattr(s, name) for s in recent) / seconds for name in ("refused", "dropped"))
    return [
        Figure(
            "Vehicles online",
            number(online),
            list_url(Device, presence="online"),
            f"and {number(routed)} over V1-AE or a gateway" if routed else "on the device link",
        ),
        Figure(
            "Messages",
            f"{rate:,.1f}" if recent else "-",
            list_url(Sample),
            "per second" if recent else "no sample in the last 15 s",
        ),
        Figure(
            "Refused uplinks",
            f"{refused:,.1f}" if recent else "-",
            list_url(Sample),
            f"per second, and {dropped:,.0f} relayed messages dropped" if dropped else "per second",
            "bad" if refused else "warning" if dropped else "",
        ),
        Figure("Outbox backlog", number(waiting), list_url(Notification, state="pending"), "waiting"),
        Figure(
            "Oldest waiting",
            age(oldest.created_at) if oldest else "-",
            page_url(Notification, oldest.pk) if oldest else list_url(Notification, state="pending"),
            oldest.kind if oldest else "nothing waits",
            "warning" if oldest and oldest.created_at < ago(60) else "",
        ),
        Figure(
            "Failing receivers",
            number(failing),
            list_url(Receiver, health="failing"),
            f"{number(paused)} paused and probed"
            if paused
            else "at the last attempt"
            if failing
            else "all answer",
            "bad" if failing else "",
        ),
        *(figure() for figure in declarations.listed("headlines")),
    ]


def processes() -> list[Figure]:
    problems: dict[str, list[str]] = {name: [] for name in ("link", "worker", "beat")}
    for role, problem in heartbeats.alive().order_by("role").values_list("role", "problem"):
        problems.setdefault(role, []).append(problem)
    figures = [
        Figure(
            role,
            "failing" if any(own) else f"{len(own)} running" if own else "not running",
            list_url(Heartbeat, role=role),
            max(own, default=""),
            "good" if own and not any(own) else "bad",
        )
        for role, own in problems.items()
    ]
    if not (last := Purge.objects.order_by("-pk").first()):
        return [*figures, Figure("last purge", "not yet", list_url(Purge))]
    tone = "good" if last.at > ago(settings.VAE_PURGE_INTERVAL * 3 + 60) else "bad"
    note = f"{last.removed:,} rows in {last.seconds:g} s"
    return [*figures, Figure("last purge", f"{age(last.at)} ago", list_url(Purge), note, tone)]


def failing_receivers() -> list[Figure]:
    failing = Receiver.objects.filter(health.failing()).select_related("client")
    return [
        Figure(
            str(receiver),
            f"for {age(receiver.fault_since or receiver.failing_since or receiver.used_at)}",
            page_url(Receiver, receiver.pk),
            f"{receiver.client}: {receiver.last_error}",
            "bad",
        )
        for receiver in failing.order_by("fault_since", "pk")[:LISTED]
    ]


def remotes() -> list[Figure]:
    return [
        Figure(
            remote.name,
            remote.health,
            page_url(Remote, remote.pk),
            (remote.last_error or remote.get_kind_display())
            + (f" ({age(remote.called_at)} ago)" if remote.called_at else ""),
            {"failing": "bad", "healthy": "good"}.get(remote.health, ""),
        )
        for remote in Remote.objects.filter(enabled=True).order_by("-last_error", "name")[:LISTED]
    ]


def resources() -> list[Figure]:
    """The application servers, and the live resources of each kind that has any."""
    servers = counted(Client.objects.filter(role=Role.APP, enabled=True), MOST_RESOURCES)
    url = list_url(Client, role__exact=Role.APP.value, enabled__exact=1)
    figures = [Figure("Application servers", number(servers), url, "enabled clients")]
    titles = {entry.model: entry.title for entry in declarations.values("menu")}
    for model in apps.get_models():
        meta = model._meta
        if issubclass(model, Resource) and model is not Resource and admin.site.is_registered(model):
            count = counted(Resource.objects.filter(live(), kind=meta.label_lower), MOST_RESOURCES)
            title = titles.get(meta.label) or str(capfirst(meta.verbose_name_plural))
            api = str(meta.app_config.verbose_name)
            figures += [Figure(title, number(count), list_url(model, state="active"), api)] if count else []
    return figures


def capif() -> list[Figure]:
    if not (provider := Provider.in_use()):
        return []
    end, error = provider.expires_at, provider.renewal_error
    certificates = Figure(
        "CAPIF certificates",
        "expired" if provider.has_expired else f"until {end:%Y-%m-%d}" if end else "not read",
        page_url(Provider, provider.pk),
        f"Not renewed: {error}" if error else "Renewed when a third of their life is left",
        "bad" if error or provider.has_expired else "warning" if provider.is_due else "good",
    )
    failing = Invoker.objects.exclude(log_error="").filter(log_after__gt=ago(3600)).order_by("-log_after")
    logs = [
        Figure(f"CAPIF log of {each}", "failing", page_url(Invoker, each.pk), each.log_error, "bad")
        for each in failing[:LISTED]
    ]
    return [certificates, *logs]


def panels() -> dict[str, Any]:
    lists = [
        ("Processes and connections", processes(), ""),
        ("Failing receivers", failing_receivers(), "Every receiver answers."),
        (
            "Remote systems",
            remotes() + capif(),
            "None is configured. Peers and gateways show their health here.",
        ),
        ("Live resources", resources(), ""),
    ]
    return {"headline": headline(), "lists": lists}


def charts() -> dict[str, list[tuple[str, str, str]]]:
    """Each chart's lines: the sample's column, its label and its rows."""
    succeeded, sent = list_url(Delivery, result__exact="SUCCESS"), list_url(Notification, state="sent")
    return {
        "Messages per second": [
            (column, each.label, list_url(each.page) if each.page else list_url(each.model, **each.condition))
            for column, each in declarations.keyed("traffic").items()
        ],
        "Delivery latency, in ms": [
            ("notification_p50", "to servers", sent),
            ("delivery_p50", "to devices", succeeded),
            ("notification_p95", "p95 to servers", sent),
            ("delivery_p95", "p95 to devices", succeeded),
        ],
        "Failures per second": [
            ("failed_attempts", "attempts", list_url(Attempt)),
            ("undelivered", "notifications", list_url(Notification, state="undelivered")),
            ("failed_deliveries", "deliveries", list_url(Delivery, result__exact="FAIL")),
            ("unreadable", "unreadable uplinks", list_url(Sample)),
        ],
        "Relaying and overload, per second": [
            ("relayed", "relayed", list_url(Sample)),
            ("dropped", "dropped", list_url(Sample)),
            ("refused", "refused uplinks", list_url(Sample)),
        ],
    }


def series(window: int) -> dict[str, list[Any]]:
    """A step with no sample is a gap. Of several, latency is the mean of the medians and the worst p95."""
    columns = [column for lines in charts().values() for column, *_ in lines]
    step, end = window / POINTS, timezone.now().timestamp()
    steps = defaultdict(list)
    for sample in Sample.objects.filter(at__gt=ago(window), seconds__gt=0).values("at", "seconds", *columns):
        steps[int(sample["at"].timestamp() // step)].append(sample)
    numbers = range(int(end // step) - POINTS + 1, int(end // step) + 1)
    lines = {column: [_joined(column, steps[each]) for each in numbers] for column in columns}
    return {"at": [each * step * 1000 for each in numbers], **lines}


def _joined(column: str, samples: list[dict[str, Any]]) -> float | None:
    if not (values := [sample[column] for sample in samples if sample[column] is not None]):
        return None
    if column.endswith("_p95"):
        return max(values)
    divisor = len(values) if column.endswith("_p50") else sum(sample["seconds"] for sample in samples)
    return round(sum(values) / divisor, 2)
