"""The outbox, on the live server's Celery worker."""

import random
from itertools import pairwise

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.markers import assert_no_retry
from tests.support.parties import b64
from tests.support.receiver import HANG, RESET
from tests.support.server import free_port
from tests.support.waiting import SEVERAL_STEPS, eventually


@pytest.fixture
def states(server, app):
    return lambda: [row["state"] for row in server.rows("outbox.Notification", "state", client=app.pk)]


def test_signature_verifies_with_the_reference_library(
    app, new_client, service, callback, subscription, vehicle
):
    vehicle.uplink(service, "signed")
    [request] = callback.wait_for_requests(1)

    assert Webhook(app.signing_secret).verify(request.raw, dict(request.headers)) == request.body
    with pytest.raises(WebhookVerificationError):
        Webhook(new_client("app").signing_secret).verify(request.raw, dict(request.headers))


@pytest.mark.parametrize("fault", [408, 429, 500, 503, RESET])
def test_passing_fault_is_retried_under_the_same_id_and_in_order(
    service, callback, subscription, vehicle, fault
):
    callback.script(fault)
    for text in "ab":
        vehicle.uplink(service, text)

    assert callback.texts(2) == ["a", "b"]
    first, again, second = (request.headers["webhook-id"] for request in callback.requests)
    assert first == again != second


def test_retry_after_is_honoured(service, callback, subscription, vehicle):
    callback.script((429, {"Retry-After": "3"}))
    vehicle.uplink(service, "a")

    refused, accepted = callback.wait_for_requests(2)

    assert accepted.at - refused.at >= 3


@pytest.mark.parametrize("status", [400, 410, 302])
def test_other_status_ends_it_and_an_operator_can_replay_it(
    server, app, operator, service, callback, subscription, vehicle, states, status
):
    callback.script((status, {"Location": callback.uri}))
    for text in "ab":
        vehicle.uplink(service, text)
    eventually(lambda: states() == ["failed", "sent"])
    [row] = server.rows("outbox.Notification", "pk", "result", client=app.pk, state="failed")
    assert str(status) in row["result"]

    operator.act("outbox.Notification", "replay", row["pk"])

    assert callback.texts(2) == ["b", "a"]
    assert callback.requests[0].headers["webhook-id"] == callback.requests[2].headers["webhook-id"]


@pytest.mark.parametrize(("hops", "state"), [(3, "sent"), (4, "failed")])
def test_three_redirects_are_followed(service, callback, subscription, vehicle, states, hops, state):
    callback.script(*((307 + hop % 2, {"Location": f"/hop/{hop}"}) for hop in range(hops)))
    vehicle.uplink(service, "a")

    eventually(lambda: states() == [state])

    assert [(request.path, request.text) for request in callback.requests] == [
        (path, "a") for path in ("/notify", "/hop/0", "/hop/1", "/hop/2")
    ]


def test_order_per_vehicle_survives_scattered_failures(service, callback, subscription, new_vehicle):
    faults = set(random.Random(29486).sample(range(150), 5))
    callback.answer = lambda request: 503 if len(callback.requests) in faults else 204
    vehicles = [new_vehicle(max_queue=None) for _ in range(5)]
    for number in range(40):
        for vehicle in vehicles:
            vehicle.send("uplink", serviceId=service, payload=b64(number))

    callback.wait_for(200)

    for vehicle in vehicles:
        own = [request.text for request in callback.accepted if request.body["ueId"] == vehicle.ue_id]
        assert own == [str(number) for number in range(40)]
    assert len({request.peer for request in callback.requests}) <= 32


def test_message_that_keeps_failing_holds_up_only_its_vehicle(service, callback, subscription, new_vehicle):
    stuck, other = new_vehicle(), new_vehicle()
    callback.answer = lambda request: 500 if request.text == "poison" else 204
    stuck.uplink(service, "poison")
    stuck.uplink(service, "behind it")
    callback.wait_for_requests(2)

    other.uplink(service, "free")

    assert callback.texts(1) == ["free"]
    callback.answer = lambda request: 204
    assert callback.texts(3) == ["free", "poison", "behind it"]


def test_receivers_that_hang_delay_nobody(
    server, app, service, callback, subscription, new_receiver, vehicle
):
    hanging = new_receiver()
    hanging.answer = lambda request: HANG
    stuck = [app.subscribe(service, f"{hanging.uri}/{number}") for number in range(40)]
    vehicle.uplink(service, "first")
    hanging.wait_for_requests(40)

    vehicle.uplink(service, "second")

    assert callback.texts(2) == ["first", "second"]
    assert server.rows("outbox.Attempt", "result", notification__client=app.pk) == []  # All still hang.
    for uri in stuck:
        app.http.delete(uri)


def test_dead_receiver_is_probed_and_gets_everything_once_it_is_back(
    server, app, service, callback, subscription, new_vehicle
):
    callback.answer = lambda request: 503
    vehicles = [new_vehicle() for _ in range(30)]
    for vehicle in vehicles:
        vehicle.uplink(service, "waiting")
    eventually(lambda: server.rows("outbox.Receiver", "pk", client=app.pk, failures__gte=3))
    paused = len(callback.wait_for_requests(len(callback.requests) + 1))

    probes = callback.wait_for_requests(paused + 2)[paused:]

    assert all(later.at - earlier.at >= 0.8 for earlier, later in pairwise(probes))
    callback.answer = lambda request: 204
    assert {body["ueId"] for body in callback.wait_for(30)} == {vehicle.ue_id for vehicle in vehicles}


def test_receiver_that_starts_late_gets_what_waited(server, app, service, new_receiver, vehicle):
    port = free_port()
    app.subscribe(service, f"http://127.0.0.1:{port}/notify")
    vehicle.uplink(service, "early")
    [attempt, *_] = eventually(lambda: server.rows("outbox.Attempt", "result", notification__client=app.pk))

    assert "Connection refused" in attempt["result"]
    assert new_receiver(port=port).texts(1) == ["early"]


@pytest.mark.parametrize("how", ["deleted", "revoked"])
def test_ending_a_subscription_cancels_what_waits(
    server, app, operator, service, callback, subscription, vehicle, states, how
):
    callback.answer = lambda request: 503
    vehicle.uplink(service, "a")
    callback.wait_for_requests(1)

    if how == "deleted":
        app.http.delete(subscription)
    else:
        operator.revoke("message_delivery.Subscription", subscription)

    assert states() == ["cancelled"]
    assert_no_retry(server, callback)


@pytest.mark.own_server(
    VAE_NOTIFY_TIMEOUT=4, VAE_UPLINK_LIFETIME=SEVERAL_STEPS, VAE_EGRESS_ALLOW="127.0.0.1/32"
)
class TestShortLimits:
    def test_time_out_is_retried(self, server, app, service, callback, subscription, vehicle):
        callback.script(HANG)
        vehicle.uplink(service, "a")

        assert callback.texts(1) == ["a"]
        attempts = server.rows("outbox.Attempt", "result", notification__client=app.pk)
        assert attempts[0] == {"result": "No answer within 4 s"}

    def test_retries_end_with_the_lifetime(self, service, callback, subscription, vehicle, states):
        callback.answer = lambda request: 503
        vehicle.uplink(service, "a")

        eventually(lambda: states() == ["expired"])

        assert len(callback.requests) >= 2

    def test_guard_refuses_at_creation_and_after_a_redirect(
        self, app, service, callback, subscription, new_receiver, vehicle, states
    ):
        hidden = new_receiver(host="127.0.0.2")
        assert "VAE_EGRESS_ALLOW" in app.patch(subscription, {"notifUri": hidden.uri}).json()["detail"]
        callback.script((307, {"Location": hidden.uri}))

        vehicle.uplink(service, "a")

        eventually(lambda: states() == ["failed"])
        assert hidden.requests == []
