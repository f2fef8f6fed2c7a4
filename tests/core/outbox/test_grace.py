"""401, 403 and 404, which a receiver also answers while it is being deployed."""

from itertools import pairwise

import pytest

from tests.support.listener import WEBSOCKET
from tests.support.messaging import FAILURE, Application, message, to
from tests.support.mocks import Gateway
from tests.support.parties import unique
from tests.support.waiting import eventually

GRACE = 3


def test_uplinks_outlast_a_deployment_in_order(service, callback, subscription, new_vehicle):
    callback.script(401, 403, 404, 404)
    vehicles = [new_vehicle() for _ in range(3)]
    for text in "abc":
        for vehicle in vehicles:
            vehicle.uplink(service, text)

    callback.wait_for(9)

    for vehicle in vehicles:
        assert [each.text for each in callback.accepted if each.body["ueId"] == vehicle.ue_id] == list("abc")


def test_socket_gets_it_again(app, service, callback, vehicle, listen):
    socket = listen(app.subscribe(service, callback.uri, **WEBSOCKET))
    for text in "ab":
        vehicle.uplink(service, text)

    refused = socket.receive("404 Not Found")

    assert socket.receive().body == refused.body


def test_remote_systems_404_is_retried(app, callback, closing, add_remote):
    gateway, area, faults = closing(Gateway("bg")), unique("area"), [404]
    gateway.interfere = lambda request: faults and faults.pop()
    add_remote("bg", gateway.root, gateway.credentials, "--areas", area)

    Application(app, callback).send(to("BC", area), "flood")

    assert gateway.wait_for(1)[0]["payload"] == "flood"


def test_refused_uplink_holds_up_only_its_vehicle(service, callback, subscription, new_vehicle):
    stuck, other = new_vehicle(), new_vehicle()
    callback.answer = lambda request: 403 if request.text == "refused" else 204
    for text in ("refused", "behind it"):
        stuck.uplink(service, text)
    callback.wait_for_requests(2)

    other.uplink(service, "free")

    assert callback.texts(1) == ["free"]
    callback.answer = lambda request: 204
    assert callback.texts(3) == ["free", "refused", "behind it"]


def test_refused_msgin5g_message_holds_up_only_its_originator(app, callback, new_vehicle):
    billing, stuck, other = Application(app, callback), new_vehicle(), new_vehicle()
    callback.answer = lambda request: 403 if request.body["payload"] == "refused" else 204
    for text in ("refused", "behind it"):
        stuck.do("message", **message(billing.address, text))

    other.do("message", **message(billing.address, "free"))

    assert billing.payloads() == ["free"]
    callback.answer = lambda request: 204
    assert billing.payloads(3) == ["free", "refused", "behind it"]


@pytest.mark.own_server(VAE_NOTIFY_GRACE=GRACE)
class TestAfterTheGraceTime:
    @pytest.fixture
    def new_vehicle(self, connect, service):
        return lambda: connect().register(service, accepts=["undelivered"])

    def test_refused_message_fails_and_the_next_goes_on(self, service, callback, subscription, vehicle):
        callback.answer = lambda request: 404 if request.text == "refused" else 204
        for text in ("refused", "behind it"):
            vehicle.uplink(service, text, msgId=text)

        told = vehicle.receive()

        assert (told["msgId"], "404" in told["problem"]["detail"]) == ("refused", True)
        assert callback.texts(1) == ["behind it"]
        assert callback.requests[-2].at - callback.requests[0].at >= GRACE

    def test_receiver_that_keeps_refusing_is_probed_and_all_senders_are_told(
        self, server, app, service, callback, subscription, new_vehicle
    ):
        callback.answer = lambda request: 401
        vehicles, ids = [new_vehicle() for _ in range(10)], [str(number) for number in range(10)]
        for msg_id in ids:
            for vehicle in vehicles:
                vehicle.uplink(service, "lost", msgId=msg_id)
        eventually(lambda: server.rows("outbox.Receiver", "pk", client=app.pk, failures__gte=3))
        paused = len(callback.wait_for_requests(len(callback.requests) + 1))

        for vehicle in vehicles:
            assert sorted(vehicle.receive()["msgId"] for _ in ids) == ids

        assert len(callback.requests) < 30
        assert all(later.at - earlier.at >= 0.8 for earlier, later in pairwise(callback.requests[paused:]))
        callback.answer = lambda request: 204
        vehicles[0].uplink(service, "back")
        assert callback.texts(1) == ["back"]

    def test_msgin5g_senders_are_told_of_a_backlog_that_was_never_sent(self, app, callback, new_vehicle):
        billing, vehicles = Application(app, callback), [new_vehicle() for _ in range(4)]
        callback.answer = lambda request: 404
        for vehicle in vehicles * 10:
            vehicle.do("message", **message(billing.address, stoAndFwInd=True, delivStReqInd=True))

        reports = [vehicle.receive() for vehicle in vehicles * 10]

        assert {(each["delivSt"], "404" in each["failureCause"]) for each in reports} == {(FAILURE, True)}
        assert len(callback.requests) < 30

    def test_vehicle_that_is_always_refused_does_not_take_others_with_it(
        self, server, app, service, callback, subscription, new_vehicle
    ):
        banned, other = new_vehicle(), new_vehicle()
        callback.answer = lambda request: 403 if request.body["ueId"] == banned.ue_id else 204

        def is_paused():
            banned.uplink(service, "again")
            return server.rows("outbox.Receiver", "pk", client=app.pk, failures__gte=3)

        eventually(is_paused)
        paused = len(callback.requests)
        other.uplink(service, "free")
        eventually(lambda: banned.uplink(service, "again") and callback.accepted)

        assert callback.texts(1) == ["free"]
        assert "free" in [request.text for request in callback.requests[paused : paused + 2]]
