"""A lone uplink goes by remembered routes only while they are the true ones."""

from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.core.clients.models import Client
from apps.core.clients.services import create_client
from apps.core.devices.services import precedence
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox.models import Notification
from apps.vae.message_delivery import routes
from apps.vae.message_delivery.models import Subscription
from apps.vae.message_delivery.uplinks import Uplink, deliver_uplinks
from tests.support.server import PRODUCTION

pytestmark = [
    pytest.mark.django_db(transaction=True),
    pytest.mark.skipif(not PRODUCTION, reason="PostgreSQL"),
]
UPLINK = Uplink("car", "37", "AQID", Whereabouts())


def subscribe(path="a"):
    data = {"notifUri": f"http://127.0.0.1:9/{path}"}
    return Subscription.objects.create(client=Client.objects.get(name="app"), service_id="37", data=data)


@pytest.fixture
def subscription():
    routes._known.cache_clear()
    create_client("app", "app")
    subscription = subscribe()
    assert deliver_uplinks([UPLINK]) == [None]
    Notification.objects.all().delete()
    yield subscription
    routes._known.cache_clear()


def test_unchanged_routes_are_not_read(subscription):
    with CaptureQueriesContext(connection) as queries:
        assert deliver_uplinks([UPLINK]) == [None]

    assert Notification.objects.count() == 1
    assert not any(query["sql"].startswith("SELECT") for query in queries)


@pytest.mark.parametrize(
    "change",
    [
        lambda _: subscribe("b"),
        lambda _: [subscribe(str(number)) for number in range(routes.MAX_KNOWN + 1)],
        lambda _: Subscription.objects.update(data={"notifUri": "http://127.0.0.1:9/b"}),
        lambda _: Subscription.objects.update(ended_at=timezone.now(), end_reason="deleted"),
        lambda _: Subscription.objects.update(expires_at=timezone.now() - timedelta(seconds=1)),
        lambda _: Subscription.objects.update(geo_id="town", geo_key="town"),
        lambda _: Subscription.objects.update(service_id="38"),
        lambda _: Client.objects.update(enabled=False),
        lambda _: Client.objects.update(services=["38"]),
        lambda subscription: precedence.grant(subscription, ["ue:car"], "37", 0),
    ],
)
def test_any_change_counts_at_once(subscription, monkeypatch, change):
    change(subscription)
    [notices] = routes.matches([UPLINK])
    expected = sorted((each.url, each.priority, each.body) for each in notices)

    for rest in (600, 600, 0, 0):
        monkeypatch.setattr(routes, "REST", rest)
        [problem] = deliver_uplinks([UPLINK])

        assert sorted(Notification.objects.values_list("url", "priority", "body")) == expected
        assert bool(problem) is not bool(expected)
        Notification.objects.all().delete()
