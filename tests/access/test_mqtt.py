"""Vehicles through a real Mosquitto."""

import contextlib
import os
import re
import signal
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.core.runtime import mqtt
from tests.support.mosquitto import PASSWORD, Mosquitto, MqttDevice
from tests.support.parties import b64
from tests.support.shared import ROOT
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server("with_broker", VAE_LINK_REPEAT=2)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with contextlib.closing(Mosquitto(tmp_path_factory.mktemp("broker"))) as broker:
        yield broker


@pytest.fixture(scope="module")
def with_broker(broker):
    return {"VAE_MQTT_URL": broker.url}


def insist(vehicle, kind, **fields):
    """As a vehicle must: it sends a frame again until that is answered."""

    def answered():
        vehicle.send(kind, id="again", **fields)
        with contextlib.suppress(TimeoutError):
            while (frame := vehicle.read(2)).get("id") != "again":
                vehicle.pushed.append(frame)
            return frame

    return eventually(answered)


@pytest.fixture
def join(server, broker, service, closing):
    def join(ue_id=None, **fields):
        vehicle = closing(MqttDevice(broker, ue_id))
        assert insist(vehicle, "register", serviceIds=[service], **fields)["type"] == "ack"
        return vehicle

    return join


def test_messages_travel_both_ways_and_the_will_ends_presence(
    server, join, app, service, callback, subscription
):
    vehicle = join().move(48.16, 11.56)
    assert vehicle.uplink(service, "up")["type"] == "ack"
    app.send(subscription, "down", ueId=vehicle.ue_id, geoId="qk:1202")
    assert vehicle.texts() == ["down"]
    assert "SUCCESS" in callback.wait_for(2)

    vehicle.vanish()

    server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")
    app.send(subscription, "held", ueId=vehicle.ue_id)
    assert join(vehicle.ue_id).texts() == ["held"]


def test_one_vehicle_cannot_act_as_another(join, app, service, callback, subscription):
    victim, other = join(), join()
    for topic in (victim.down, "vae/v1/+/down", "#"):
        other.client.subscribe(topic, 1)
    forged = {"type": "uplink", "serviceId": service, "payload": b64("forged")}

    other.publish(forged, victim.up)
    other.publish({"type": "offline"}, victim.up)
    other.publish({"type": "downlink", "id": "d-1"}, victim.down)
    assert other.ask("register", ueId=victim.ue_id)["problem"]["status"] == 403
    other.do("uplink", serviceId=service, payload=b64("own"), ueId=victim.ue_id)

    assert [body["ueId"] for body in callback.wait_for(1)] == [other.ue_id]
    app.send(subscription, "private", ueId=victim.ue_id)
    assert victim.texts() == ["private"]
    other.assert_silent()


def test_identifiers_with_separators_and_wildcards_stay_in_their_topics(join, app, subscription):
    vehicles = [join(ue_id) for ue_id in ("a/b", "+", "#")]
    for vehicle in vehicles:
        app.send(subscription, vehicle.ue_id, ueId=vehicle.ue_id)

    for vehicle in vehicles:
        assert vehicle.texts() == [vehicle.ue_id]
        vehicle.assert_silent(0.2)


@given(st.text(min_size=1, max_size=30).filter(lambda name: "\0" not in name))
def test_any_identifier_is_one_level_with_one_spelling(name):
    assert not set(mqtt.level(name)) & set("/+#$:")
    assert mqtt.name_in(f"vae/v1/{mqtt.level(name)}/up") == name
    assert mqtt.name_in(f"vae/v1/%61{mqtt.level(name)}/up") == ""


def test_token_gives_its_clients_rights_until_it_is_revoked(join, fleet, service):
    vehicle = join(token=fleet.token)

    fleet.oauth("revoke", token=fleet.token)

    assert vehicle.read() == {"type": "closed", "code": 4401, "reason": "The token was revoked."}
    assert vehicle.uplink(service, "x")["problem"]["status"] == 401


def test_the_documented_commands_act_as_a_vehicle(broker, join, app, callback):
    join()  # The server is at the broker.
    subscription = app.subscribe("37", callback.uri)
    app.send(subscription, "Ice ahead", ueId="car-7", receptionRepReq=False)
    commands = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/mqtt.md").read_text(), re.DOTALL)[1]
    commands = commands.replace("1883", str(broker.port)).replace("car-secret", PASSWORD)

    with subprocess.Popen(
        ["bash", "-ec", commands], stdout=subprocess.PIPE, text=True, process_group=0
    ) as shell:
        try:
            assert callback.texts(1) == ["Pothole"]
            assert any(b64("Ice ahead") in shell.stdout.readline() for _ in range(3))
        finally:
            os.killpg(shell.pid, signal.SIGTERM)


def test_broker_restart_loses_nothing_that_was_acknowledged(
    broker, join, app, service, callback, subscription
):
    callback.answer = lambda request: 503
    vehicle = join()
    vehicle.uplink(service, "acknowledged")
    vehicle.subscribed.clear()

    broker.close()
    app.send(subscription, "meanwhile", ueId=vehicle.ue_id, receptionRepReq=False)
    callback.answer = lambda request: 204
    broker.start()

    assert vehicle.subscribed.wait(30)
    insist(vehicle, "register", serviceIds=[service])
    assert (vehicle.texts(), callback.texts(1)) == (["meanwhile"], ["acknowledged"])


def test_two_links_share_the_vehicles_with_no_duplicate(server, join, app, service, callback, subscription):
    vehicles = [join() for _ in range(20)]
    ids = [vehicle.ue_id for vehicle in vehicles]

    def holders():
        return len({row["link"] for row in server.rows("devices.Device", "link", ue_id__in=ids)})

    def round_trip(text):
        for vehicle in vehicles:
            assert vehicle.uplink(service, text)["type"] == "ack"
            app.send(subscription, text, ueId=vehicle.ue_id, receptionRepReq=False)
            assert vehicle.texts() == [text]
            vehicle.move(1, 1)  # Its answer comes after the acknowledgement is stored.

    server.start_more("link")
    eventually(lambda: holders() == 2)
    round_trip("two")
    os.kill(server.others[-1].role_pid("link"), signal.SIGKILL)
    server.others[-1].stop()
    eventually(lambda: holders() == 1)
    round_trip("one")  # None of them has registered again.

    callback.wait_for(40)
    callback.assert_silent()
    assert sorted((request.body["ueId"], request.text) for request in callback.requests) == sorted(
        (ue_id, text) for ue_id in ids for text in ("one", "two")
    )
