"""Trace on a running server, for each way in which vehicles and receivers are reached."""

import contextlib

import pytest
from playwright.sync_api import expect

from tests.access.test_mqtt import repeat_until_answered
from tests.console.test_trace import tells
from tests.support.mosquitto import Mosquitto, MqttDevice
from tests.support.parties import unique
from tests.support.patient import PATIENT
from tests.support.waiting import eventually


def test_browser_shows_the_cause_and_who_revoked_the_subscription(
    server, console, operator, app, subscription, vehicle
):
    vehicle.close()
    server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")
    uri = app.send(subscription, "x", ueId=vehicle.ue_id)
    console.goto("/admin/trace/")
    console.get_by_label("What to trace").fill(uri)
    console.keyboard.press("Enter")
    story = console.locator(".vae-story").first
    expect(story).to_contain_text(f"It waits: {vehicle.ue_id} is offline")

    operator.act("message_delivery.Subscription", "revoke", subscription[-36:], reason="<b>leaked</b>")
    server.wait_for("devices.Delivery", uid=uri[-36:], held=False)
    console.reload()

    for words in ("Its subscription was revoked", "operator: Revoke: <b>leaked</b>", "was offline"):
        expect(story).to_contain_text(words)


def test_revoked_dynamic_group_names_the_operator(operator, app, subscription, configure):
    absent = unique("car")
    group_id, group = configure(absent)
    uri = app.send(subscription, "x", groupId=group_id)

    operator.act("dynamic_group.GroupConfiguration", "revoke", group[-36:], reason="platoon is over")

    tells(operator, uri, "was revoked", "operator: Revoke: platoon is over")


def test_v1ae_vehicle_outside_the_area(operator, app, subscription, new_xml_vehicle):
    car = new_xml_vehicle().move(48.16, 11.56)
    uri = app.send(subscription, "x", ueId=car.ue_id, geoId="qk:3")
    tells(operator, car.ue_id, "Reached over HTTP", f"It waits: {car.ue_id} is outside tile qk:3")

    app.http.delete(uri)

    tells(operator, uri, f"When its hold ended: {car.ue_id} was outside tile qk:3")


def test_uplink_for_a_websocket_is_followed_by_its_msg_id(
    server, operator, app, service, callback, vehicle, listen
):
    over_socket = {"suppFeat": "3", "websockNotifConfig": {"requestWebsocketUri": True}}
    subscription, msg_id = app.subscribe(service, callback.uri, **over_socket), unique("msg")
    vehicle.uplink(service, "x", msgId=msg_id, geoId="qk:1")
    tells(operator, msg_id, f"Uplink from {vehicle.ue_id}", "No open WebSocket")

    listen(subscription).receive()

    tells(operator, msg_id, f"Uplink from {vehicle.ue_id}", "Uplink delivered")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with contextlib.closing(Mosquitto(tmp_path_factory.mktemp("broker"))) as broker:
        yield broker


@pytest.fixture(scope="module")
def with_broker(broker):
    return {"VAE_MQTT_URL": broker.url}


@pytest.mark.own_server("with_broker", **PATIENT)
class TestOwnServer:
    def test_mqtt_vehicle_of_another_service_that_then_vanishes(
        self, operator, app, subscription, service, broker, closing
    ):
        car = closing(MqttDevice(broker))
        assert repeat_until_answered(car, "register", serviceIds=["other"])["type"] == "ack"
        uri = app.send(subscription, "x", ueId=car.ue_id)
        tells(operator, car.ue_id, "Connected over MQTT", f"is not registered for service {service}")

        car.vanish()

        tells(operator, uri, f"It waits: {car.ue_id} is offline")

    def test_vehicle_is_offline_after_the_server_was_killed(self, server, operator, vehicle):
        tells(operator, vehicle.ue_id, "Connected", "Online")

        server.kill()
        server.start()

        eventually(lambda: "Offline" in operator.read("trace/", q=vehicle.ue_id))
        assert "Connected" not in operator.read("trace/", q=vehicle.ue_id)
