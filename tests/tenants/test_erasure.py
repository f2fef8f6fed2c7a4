"""`vae erase`, the console's Erase, and the retention of positions."""

import json
from datetime import timedelta

import pytest
from django.apps import apps
from django.utils import timezone

from apps.core.devices.models import Device
from apps.core.devices.services import erasure
from apps.core.runtime.processes import heartbeats
from tests.support.exposure import Nef
from tests.support.messaging import FAILURE, SUCCESS, message, report_on, to, ue
from tests.support.mocks import Nrm
from tests.support.parties import b64, unique
from tests.support.v1ae import tag
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server()  # Whole tables are searched.
TABLES = [model._meta.label for model in apps.get_models() if not model._meta.proxy]


def holding(server, *texts):
    """The tables in which any of the texts occurs."""
    dumps = {table: json.dumps(server.rows(table)) for table in TABLES}
    return {table for table, dump in dumps.items() if any(text in dump for text in texts)}


def test_nothing_about_a_busy_vehicle_is_left_and_its_senders_are_told(
    server, operator, app, subscription, callback, service, connect, new_vehicle, configure, billing, require,
    outcomes, distribute, here, files, new_receiver, closing, add_remote,
):  # fmt: skip
    nrm = closing(Nrm())
    add_remote("nrm", nrm.root, nrm.credentials)
    car, other = connect().register(service).move(lat := round(here[0] + 0.00123, 5), here[1]), new_vehicle()
    distribute()
    assert files.get(car.receive()["url"]).status_code == 200
    led, _ = configure(car, notifUri=new_receiver().uri)
    joined, _ = configure(other, notifUri=new_receiver().uri)
    other.do("join", groupId=led)
    car.do("join", groupId=joined)
    car.do("subscribe", msgTopic=(topic := unique("topic")))
    other.do("subscribe", msgTopic=topic)
    for vehicle in (car, other, car, other):
        assert vehicle.receive()["type"] == "group"
    app.send(subscription, "to all", groupId=operator.set_group(unique("static"), [car.ue_id, other.ue_id]))
    car.send("error", id=car.receive(ack=False)["id"])
    other.receive()
    car.uplink(service, "private words", msgId="u1")
    car.do("message", **message(billing.address, "private words"))
    car.do("message", **message(to("TOPIC", topic), "private words"))
    other.receive()
    require("HIGH", ueId=car.ue_id)
    outcomes.wait_for(1)
    assert nrm.vehicles == [car.ue_id]
    held = app.send(subscription, "private words", ueId=car.ue_id)
    unreported = billing.send(ue(car), "private words", delivStReqInd=True, stoAndFwInd=True)
    assert {car.receive(ack=False)["type"] for _ in range(2)} == {"downlink", "message"}
    callback.wait_for(2)
    billing.receiver.wait_for(1)
    traces = car.ue_id, "private words", b64("private words"), str(lat)
    assert len(holding(server, *traces)) >= 15

    assert server.vae("erase", car.ue_id).startswith(f"Erased {car.ue_id}: ")

    assert car.close_code() == 4403
    report = callback.wait_for_requests(3)[2]
    assert (report.body, held in report.headers["Link"]) == ("FAIL", True)
    assert billing.receiver.wait_for(2)[1] == {
        "oriAddr": billing.address,
        "destAddr": billing.address,
        "msgId": unreported["msgId"],
        "delivSt": FAILURE,
        "failureCause": "The operator has erased the recipient",
    }
    ended = other.receive()
    assert (ended["groupId"], ended["active"], ended["leaderId"]) == (led, False, "(erased)")
    eventually(lambda: nrm.vehicles == [])
    assert holding(server, *traces) == set()
    assert len(server.rows("devices.Member", "pk", ue_id=other.ue_id)) == 2
    assert app.http.get(held).status_code == 404


def test_console_erases_a_v1ae_vehicle_with_its_address(
    server, operator, app, subscription, callback, service, new_xml_vehicle
):
    car, other = new_xml_vehicle(), new_xml_vehicle()
    group = operator.set_group(unique("group"), [car.ue_id, other.ue_id])
    app.send(subscription, "before", groupId=group)
    wish = tag("message-reception-ind", "true"), tag("message-reception-uri", f"{car.receiver.uri}/results")
    car.do("message-info", car.me, tag("V2X-service-id", service), tag("payload", "AQID"), *wish)
    car.receiver.wait_for_requests(2)
    callback.wait_for(2)
    [device] = server.rows("devices.Device", "pk", ue_id=car.ue_id)
    operator.post(f"devices/device/{device['pk']}/change/", msisdn="4915112345678")

    operator.act("devices.Device", "erase", device["pk"], reason="Request 17")

    app.send(subscription, "after", groupId=group)
    assert other.texts(2) == ["before", "after"]
    assert len(car.receiver.requests) == 2
    assert holding(server, car.ue_id, car.receiver.uri, "4915112345678") == set()
    assert "Erase: Request 17" in operator.read("admin/logentry/")


def test_what_the_nef_holds_for_it_is_released(server, closing, add_remote, billing, tmp_path):
    nef, ue_id = closing(Nef()), unique("meter")
    add_remote("nef", nef.root, nef.credentials)
    (tmp_path / "devices.csv").write_text(f"ueId,externalId,triggerPort\n{ue_id},{ue_id}@iot.example,5683\n")
    server.vae("importdevices", tmp_path / "devices.csv")
    billing.send(ue(ue_id), stoAndFwInd=True)
    server.wait_for("triggering.Wakeup", ue_id=ue_id, result="TRIGGERED")

    server.vae("erase", ue_id)

    eventually(lambda: len(nef.deleted) == 2 and not server.rows("triggering.Wakeup", "pk"))
    assert holding(server, ue_id) == set()


def test_report_that_is_on_its_way_keeps_its_outcome(server, billing, vehicle):
    billing.receiver.answer = lambda request: 503
    billing.send(ue(vehicle), delivStReqInd=True)
    vehicle.do("report", **report_on(vehicle.receive()))
    billing.receiver.wait_for_requests(1)

    server.vae("erase", vehicle.ue_id)

    billing.receiver.answer = lambda request: 204
    assert billing.receiver.wait_for(1)[-1]["delivSt"] == SUCCESS


def test_only_that_very_id_is_erased_and_an_unknown_one_is_an_error(server, new_vehicle):
    vehicle = new_vehicle()

    for ue_id in (vehicle.ue_id.upper(), vehicle.ue_id[:-1], "%", ""):
        with pytest.raises(AssertionError, match=r"Nothing is held|is empty"):
            server.vae("erase", ue_id)

    vehicle.move(1, 2)


@pytest.mark.django_db
def test_position_is_forgotten_only_when_its_device_has_been_absent_for_the_retention(settings):
    heartbeats.beat("link")
    now = timezone.now()
    old = now - timedelta(seconds=settings.VAE_POSITION_RETENTION + 1)
    for ue_id, columns in {
        "gone": {"seen_at": old},
        "gone with its link": {"seen_at": old, "link": "dead"},
        "over HTTP now": {"seen_at": now, "route": "prose"},
        "parked": {"seen_at": old, "link": heartbeats.process_name()},
        "just left": {"seen_at": now},
    }.items():
        Device.objects.create(ue_id=ue_id, lat=1, lon=2, speed=3, heading=4, position_at=old, **columns)

    assert erasure.purge_positions() == 3

    blank = Device.objects.filter(lat=None, lon=None, speed=None, heading=None, position_at=None)
    assert set(blank.values_list("ue_id", flat=True)) == {"gone", "gone with its link", "over HTTP now"}
