"""A batch of uplinks is bounded by the rows that it writes."""

from types import SimpleNamespace

import orjson
import pytest

from apps.access.link.fair_queue import OVERLOADED, Share
from apps.access.link.session import Session
from apps.core.clients import limits
from apps.core.clients.services import create_client
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox.models import Notification, State
from apps.core.outbox.services import NOTIFICATIONS
from apps.vae.message_delivery import batching
from apps.vae.message_delivery.models import Subscription
from apps.vae.message_delivery.relay import Sent
from apps.vae.message_delivery.uplinks import Uplink


@pytest.fixture
def subscribe(db, monkeypatch):
    monkeypatch.setattr(NOTIFICATIONS, "_shares", {})
    monkeypatch.setattr(limits, "REST_PER_ROW", 0)

    def subscribe(service_id, count, **own_limits):
        client = create_client(service_id, "app", **own_limits)[0]
        for _ in range(count):
            Subscription.objects.create(
                client=client, service_id=service_id, data={"notifUri": "http://127.0.0.1/"}
            )

    return subscribe


def share(service_id, count, rows, **more):
    return Share([Sent(Uplink("car", service_id, "AQID", Whereabouts(), **more), 0)] * count, rows)


def test_each_share_ends_when_it_has_caused_its_rows(subscribe):
    subscribe("noisy", 30)
    subscribe("quiet", 1)

    noisy, quiet, unheard = batching.forward(
        [share("noisy", 50, 50), share("quiet", 40, 50), share("x", 1, 1)]
    )

    assert (noisy, quiet) == (([None] * 2, 60), ([None] * 40, 40))
    assert [problem.status for problem in unheard.results] == [404]
    assert Notification.objects.count() == 100


def test_relayed_uplink_needs_no_subscriber_and_one_without_room_is_recorded_as_having_lost_it(subscribe):
    subscribe("full", 1, max_notifications=1)

    stored = batching.forward([share(name, 2, 10, was_relayed=True) for name in ("full", "unheard")])

    assert [each.results for each in stored] == [[None, None]] * 2
    assert sorted(Notification.objects.values_list("state", flat=True)) == sorted(
        [State.FAILED, State.PENDING]
    )


def test_refusal_for_overload_says_when_to_try_again():
    frames = []

    Session(SimpleNamespace(write=frames.append)).reply("7", OVERLOADED)

    frame = orjson.loads(frames[0])
    assert (frame["id"], frame["retryAfter"], frame["problem"]["cause"]) == ("7", 2, "NF_CONGESTION")
