"""Relayed awareness messages: passed on between links and bearers, and never stored.

They are of use for 2 s, and may be dropped on a machine that is busy. So a test sends them as vehicles do,
again and again, until one is heard.
"""

import base64
import itertools
import re

import pytest

from apps.core import payloads
from tests.support.parties import b64
from tests.support.v1ae import XmlVehicle, tag
from tests.support.waiting import eventually

CAM, BOTH = "36", "both"
pytestmark = pytest.mark.own_server(
    VAE_READ_PAYLOADS=f"{CAM},37,{BOTH}", VAE_RELAY=f"{CAM},37,{BOTH}", VAE_METRICS_TOKEN="metrics"
)
_numbers = itertools.count(1)


@pytest.fixture
def here():
    return 48.0, float(next(_numbers))


@pytest.fixture
def new_car(connect, here, service):
    return lambda **options: connect(**options).register(CAM, "37", BOTH, service).move(*here)


def heard_by(car, send):
    def has_one():
        send()
        return car.round_trip().pushed

    return eventually(has_one)[0]


def metric(server, name):
    with server.http(headers={"Authorization": "Bearer metrics"}) as http:
        return float(re.search(rf"^{re.escape(name)} (\S+)$", http.get("/metrics").text, re.MULTILINE)[1])


def test_cam_reaches_vehicles_on_both_links_and_leaves_no_row(server, new_car, here):
    sender, hearers = new_car(), [new_car(), new_car(link=server.start_more("link"))]
    cam = payloads.cam(7, *here)

    for hearer in hearers:
        frame = heard_by(hearer, lambda: sender.uplink(CAM, cam, msgId=str(next(_numbers))))
        assert frame == {"id": frame["id"], "type": "downlink", "serviceId": CAM, "payload": b64(cam)}
        assert re.fullmatch(r"d-[0-9]+", frame["id"])
        hearer.send("ack", id=frame["id"])
        hearer.round_trip()
        assert not server.rows("devices.Receipt", "pk", ue_id=hearer.ue_id)

    assert not server.rows("devices.Delivery", "pk", sender=sender.ue_id)
    assert not server.rows("message_delivery.UplinkId", "pk", ue_id=sender.ue_id)
    assert not sender.round_trip().pushed
    eventually(lambda: metric(server, "vae_relayed_messages_total") >= 2)


def test_v1ae_vehicles_are_heard_and_hear(server, fleet, new_receiver, new_car, here):
    receiver, on_socket = new_receiver(), new_car()
    car, cam = XmlVehicle(fleet, receiver).register(CAM), payloads.cam(7, *here)
    message = tag("V2X-UE-id", car.ue_id), tag("payload", b64(cam)), tag("V2X-service-id", CAM)

    assert heard_by(on_socket, lambda: car.ask("message-info", *message))["payload"] == b64(cam)

    other = payloads.cam(8, *here)
    eventually(lambda: on_socket.uplink(CAM, other) and receiver.requests)
    assert car.receive()["payload"] == b64(other)
    assert not server.rows("outbox.Notification", "pk", subject=car.ue_id)


def test_buffered_cams_do_not_use_up_the_right_to_warn(server, new_car, here):
    sender, hearer = new_car(), new_car()
    denm = payloads.denm(int(here[1]), 1, *here, cause=3)
    for number in range(300):
        sender.send("uplink", id=f"u{number}", serviceId=BOTH, payload=b64(payloads.cam(7, *here)))

    assert set(sender.uplink(BOTH, denm)) == {"type", "id"}

    while base64.b64decode(hearer.receive()["payload"]) != denm:
        pass
    eventually(lambda: metric(server, 'vae_refused_uplinks_total{reason="relay limit"}'))


def test_msg_id_of_a_relayed_message_cannot_be_given_to_another(new_car, here):
    sender, first, other = new_car(), payloads.cam(7, *here), payloads.cam(8, *here)
    answers = [sender.uplink(CAM, cam, msgId="1") for cam in (first, first, other)]

    assert [each.get("problem", {}).get("status") for each in answers] == [None, None, 409]


def test_denm_goes_to_its_subscriber_with_a_higher_priority_than_a_cam(server, app, callback, new_car, here):
    sender, circle = new_car(), f"geo:{here[0]},{here[1]};u=10"
    app.subscribe(BOTH, callback.uri, geoId=circle)

    sender.uplink(BOTH, payloads.cam(7, *here))
    sender.uplink(BOTH, payloads.denm(int(here[1]), 1, *here, cause=3))

    rows = server.rows("outbox.Notification", "pk", "priority", subject=sender.ue_id)
    assert [row["priority"] for row in sorted(rows, key=lambda row: row["pk"])] == [20, 10]
