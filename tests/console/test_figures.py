from datetime import timedelta

from django.utils import timezone

from apps.console import dashboard, services
from apps.console.models import Sample
from apps.core.clients.services import create_client
from apps.core.outbox.models import Notification, State
from apps.core.outbox.services import Notice, finish, notify
from apps.core.runtime.background.housekeeping import ago
from apps.core.runtime.monitoring import metrics


def test_sample_counts_what_happened_since_the_last_one(db):
    uplink = Notice(create_client("app", "app")[0].pk, "http://127.0.0.1/", "uplink", "{}", ago(-60))
    notify(uplink)
    services.take_sample()
    Sample.objects.update(at=ago(10))
    notify(*[uplink] * 20, uplink._replace(kind="report"))
    first, second, third, *_ = Notification.objects.order_by("pk")
    finish(Notification.objects.filter(pk=first.pk), State.FAILED)
    now = timezone.now()
    for row, span in ((second, 40), (third, 900)):
        Notification.objects.filter(pk=row.pk).update(
            state=State.SENT, ended_at=now, created_at=now - timedelta(milliseconds=span)
        )

    services.take_sample()
    services.take_sample()  # Too soon.

    sample = Sample.objects.get(seconds__gt=0)
    assert (sample.uplinks, sample.downlinks, sample.undelivered, sample.notification_p95) == (20, 0, 1, 900)
    assert [rate for rate in dashboard.series(300)["uplinks"] if rate] == [round(20 / sample.seconds, 2)]
    assert {figure.name: figure.value for figure in dashboard.headline()}["Outbox backlog"] == "19"


def test_missing_processes_are_shown_as_missing(db):
    assert [figure.value for figure in dashboard.processes()] == ["not running"] * 3 + ["not yet"]


def test_what_the_links_drop_and_refuse_is_sampled_and_shown(db):
    metrics.add({(metrics.REFUSED, "overload"): 1000})
    services.take_sample()
    Sample.objects.update(at=ago(10))
    metrics.add(
        {
            (metrics.REFUSED, "overload"): 30,
            (metrics.REFUSED, "relay limit"): 20,
            (metrics.DROPPED, "stale"): 7,
        }
    )

    services.take_sample()

    sample = Sample.objects.get(seconds__gt=0)
    assert (sample.relayed, sample.dropped, sample.refused) == (0, 7, 50)
    [figure] = [each for each in dashboard.headline() if each.name == "Refused uplinks"]
    assert (figure.value, figure.tone) == (f"{50 / sample.seconds:.1f}", "bad")
