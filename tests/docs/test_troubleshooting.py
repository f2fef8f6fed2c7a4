"""Each cause on the troubleshooting page gives the words that the page quotes for it."""

import re

import pytest

from apps.core.outbox.egress import EgressPolicy, Refused
from tests.support.messaging import Application, ue
from tests.support.parties import SUBSCRIPTIONS, from_now, unique
from tests.support.shared import ROOT
from tests.support.waiting import ONE_STEP, eventually

pytestmark = pytest.mark.any_mode
QUOTED = re.findall(r"`(.+?)`", (ROOT / "docs/troubleshooting.md").read_text())


def says(text, words):
    assert words in QUOTED
    return words in text


@pytest.fixture
def traced(operator):
    def traced(term, words):
        return eventually(lambda: says(trace := operator.read("trace/", q=term), words) and trace)

    return traced


def test_held_downlink_arrives_once_its_cause_is_mended(
    app, service, callback, subscription, connect, configure, traced, assert_no_downlink
):
    car, group = connect(), unique("group")
    other = unique("service")
    in_tile = app.subscribe(service, callback.uri, geoId="qk:1202")
    causes = [
        (subscription, {"ueId": car.ue_id}, lambda: car.register(service)),
        (subscription, {"ueId": car.ue_id, "serviceId": other}, lambda: car.register(service, other)),
        (in_tile, {"ueId": car.ue_id}, lambda: car.move(48.16, 11.56)),
        (subscription, {"groupId": group}, lambda: configure(car, groupId=group)),
    ]
    for number, (through, to, mend) in enumerate(causes):
        delivery = app.send(through, number, **to)
        if number:
            assert_no_downlink(car)
        assert "Sent to" not in traced(delivery, "Held until")

        mend()
        while car.receive()["type"] != "downlink":
            pass
        assert callback.wait_for(number + 1)[-1] == "SUCCESS"


def test_trace_tells_why_a_downlink_failed(app, subscription, vehicle, traced):
    overdue = app.send(subscription, "overdue", ueId=unique("absent"), duration=from_now(ONE_STEP))
    refused = app.send(subscription, "refused", ueId=vehicle.ue_id)
    vehicle.send("error", id=vehicle.receive(ack=False)["id"], problem={"status": 400, "detail": "No room"})
    assert "No room" in traced(refused, "Refused by")

    silent = app.send(subscription, "silent", ueId=vehicle.ue_id)
    vehicle.receive(ack=False)
    vehicle.close()
    traced(silent, "did not acknowledge it at once")

    app.http.delete(silent)
    traced(silent, "when it was withdrawn")
    traced(overdue, "when the hold ended")


def test_trace_tells_why_an_uplink_waits(app, service, callback, vehicle, traced):
    assert says(str(vehicle.uplink(service, "nobody")), "SUBSCRIPTION_NOT_FOUND")

    over_socket = {"suppFeat": "3", "websockNotifConfig": {"requestWebsocketUri": True}}
    app.subscribe(service, callback.uri, **over_socket)
    vehicle.uplink(service, "no socket")
    assert not says(traced(vehicle.ue_id, "waits in the outbox"), "Attempt failed")

    callback.answer = lambda request: 400
    app.subscribe(service, callback.uri)
    vehicle.uplink(service, "refused")
    traced(vehicle.ue_id, "Attempt failed")


def test_msgin5g_names_its_cause(server, app, callback, vehicle, new_xml_vehicle):
    sender = Application(app, callback)
    vehicle.close()
    server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")

    for device, words in (
        (unique("unknown"), "There is no such UE here"),
        (vehicle, "store and forward was not asked for"),
        (new_xml_vehicle(), "cannot carry MSGin5G messages"),
    ):
        assert says(sender.send(ue(device))["failureCause"], words)


def test_refusals_name_their_cause(app, fleet, new_client, service, callback, subscription):
    body = {"appSerId": "as-1", "serviceId": service, "notifUri": callback.uri}
    narrow = new_client("app", "--services", "other")

    for answer, status, words in (
        (app.oauth("token", grant_type="client_credentials", client_secret="wrong"), 401, "invalid_client"),
        (fleet.http.post(SUBSCRIPTIONS, json=body), 403, "needs a client with the role"),
        (narrow.http.post(SUBSCRIPTIONS, json=body), 403, "that this client may"),
        (narrow.http.get(subscription), 404, "This client has no such"),
    ):
        assert answer.status_code == status
        assert says(answer.text, words)


def test_egress_guard_names_its_setting(callback):
    with pytest.raises(Refused) as refusal:
        EgressPolicy.parse("public").check(callback.uri)

    assert says(str(refusal.value), "VAE_EGRESS_ALLOW does not allow")
