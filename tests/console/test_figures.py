from datetime import timedelta

from django.apps import apps
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.console import dashboard, services
from apps.console.models import Sample
from apps.core.clients.services import create_client
from apps.core.outbox.models import Notification, State
from apps.core.outbox.services import Notice, finish, notify
from apps.core.runtime.background.housekeeping import ago
from apps.core.runtime.monitoring import metrics
from apps.core.sbi.models import Resource
from apps.vae.message_delivery.models import Subscription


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


def test_live_resources_are_counted_as_their_lists_count_them(admin_client):
    owner = create_client("app", "app")[0]
    create_client("fleet", "device")
    for end in ({}, {}, {"ended_at": ago(1)}, {"expires_at": ago(1)}):
        Subscription.objects.create(client=owner, data={"notifUri": "http://127.0.0.1/"}, **end)

    figures = dashboard.resources()

    assert [(each.name, each.value) for each in figures] == [
        ("Application servers", "1"),
        ("Subscriptions", "2"),
    ]
    assert [admin_client.get(each.url).context["cl"].result_count for each in figures] == [1, 2]


def test_each_kind_of_resource_has_a_bounded_count_and_a_list(admin_client, monkeypatch):
    monkeypatch.setattr(dashboard, "MOST_RESOURCES", 1)
    owner = create_client("app", "app")[0]
    kinds = [model for model in apps.get_models() if issubclass(model, Resource) and model is not Resource]
    Resource.objects.bulk_create(Resource(client=owner, kind=model._meta.label_lower) for model in kinds * 2)

    with CaptureQueriesContext(connection) as queries:
        _, *figures = dashboard.resources()

    assert all("LIMIT" in query["sql"] for query in queries)
    assert [each.value for each in figures] == ["1+"] * len(kinds)
    assert {admin_client.get(each.url).status_code for each in figures} == {200}
