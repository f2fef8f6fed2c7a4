"""What holds for every API that configures vehicles. QoS control, which needs a slow link, has its own."""

import contextlib
import json
import re

import pytest
from django.apps import apps

from tests.support import configurations as made
from tests.support.configurations import FRAMES, id_of, refuse, until
from tests.support.mosquitto import Mosquitto, MqttDevice
from tests.support.parties import unique
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server("with_broker")

MODELS = {
    "zone": "vru_zone.VruZone",
    "reporting": "hd_map.HdMapSubscription",
    "session": "session_service.ServiceSession",
    "v2v": "v2v_config.V2vConfiguration",
    "pc5": "pc5_provisioning.Pc5Provisioning",
    "schedule": "v2p_requirement.V2pProvisioning",
}
each_api = pytest.mark.parametrize("kind", MODELS)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with contextlib.closing(Mosquitto(tmp_path_factory.mktemp("broker"))) as broker:
        yield broker


@pytest.fixture(scope="module")
def with_broker(broker):
    return {"VAE_MQTT_URL": broker.url}


@pytest.fixture
def configure_for(create, seeing, service, place, callback):
    """It is for this vehicle, once that is registered for `service` and stands at `place`."""

    def configure_for(kind, ue_id):
        named = {"ueId": ue_id, "notifUri": callback.uri}
        path, body = {
            "zone": (made.ZONES, made.zone(place, callback.uri, ueIdsList=[ue_id])),
            "reporting": (made.HD_MAPS, named | {"range": 100}),
            "session": (made.SESSIONS, made.session(ue_id, service, callback.uri, appQosReq={"pqi": 91})),
            "v2v": (made.V2V, {"serviceId": service}),
            "pc5": (made.PC5, named | {"serviceId": service}),
            "schedule": (made.V2P, made.v2p((0, 1), serviceId=service)),
        }[kind]
        return create(path, body, seeing)

    return configure_for


def page_of(kind, uri):
    return f"{MODELS[kind].lower().replace('.', '/')}/{id_of(uri)}/change/"


def collect(vehicle, active):
    """Takes frames until it has one of each type in that state."""
    missing = set(MODELS)
    while missing:
        frame = vehicle.receive()
        missing -= {frame["type"]} if frame.get("active") is active else set()


@each_api
def test_late_vehicle_gets_it_again_after_a_restart_and_loses_it_on_revoke(
    server, operator, configure_for, new_car, place, kind
):
    uri = configure_for(kind, ue_id := unique("car"))

    frame = place.put(new_car(ue_id), 0).receive()

    assert (frame["type"], frame["active"]) == (kind, True)
    eventually(lambda: f"1 acknowledged {ue_id} acknowledged" in operator.read(page_of(kind, uri)))
    for term in (uri, ue_id):
        assert f"Acknowledged by {ue_id}" in operator.read("trace/", q=term)
    restarted = new_car(ue_id)
    assert made.content(restarted.receive()) == made.content(frame)
    operator.revoke(MODELS[kind], uri)
    assert restarted.receive().items() >= {"type": kind, "active": False}.items()


@each_api
def test_released_vehicle_gets_no_new_frame(
    server, seeing, configure_for, vehicle, place, kind, assert_no_downlink
):
    uri = configure_for(kind, place.put(vehicle, 0).ue_id)

    server.wait_for("devices.Receipt", ue_id=vehicle.ue_id, refusal__contains=f"{kind} is not among")
    seeing.http.delete(uri)

    assert_no_downlink(vehicle)


def test_console_shows_a_refusal_as_text(operator, configure_for, car):
    uri = configure_for("v2v", car.ue_id)

    refuse(car, "<b>no radio</b>")

    eventually(lambda: "1 refused" in operator.read(page_of("v2v", uri)))
    page = operator.http.get(f"/admin/{page_of('v2v', uri)}").text
    assert "&lt;b&gt;no radio" in page
    link = re.search(r'href="([^"]+reply=refused)"', page)[1].replace("&amp;", "&")
    assert car.ue_id in operator.http.get(link).text


def test_all_work_over_mqtt(broker, closing, seeing, configure_for, service, place):
    vehicle = closing(MqttDevice(broker)).register(service, accepts=FRAMES)
    uris = [configure_for(kind, place.put(vehicle, 0).ue_id) for kind in MODELS]

    collect(vehicle, active=True)
    for uri in uris:
        seeing.http.delete(uri)

    collect(vehicle, active=False)


def test_revoking_reaches_vehicles_although_the_client_is_disabled(
    operator, seeing, configure_for, car, place
):
    uris = {kind: configure_for(kind, place.put(car, 0).ue_id) for kind in MODELS}
    collect(car, active=True)
    operator.act("clients.Client", "disable", seeing.pk)

    for kind, uri in uris.items():
        operator.revoke(MODELS[kind], uri)

    collect(car, active=False)


def test_erasing_a_vehicle_leaves_no_trace_of_it(
    server, create, seeing, configure_for, car, new_car, new_xml_vehicle, place, service, callback
):
    neighbour, xml = place.put(new_car(), 10), new_xml_vehicle().agree()
    for kind in MODELS:
        configure_for(kind, place.put(car, 0).ue_id)
    collect(car, active=True)
    configure_for("reporting", neighbour.ue_id)
    create(made.V2V, {"serviceId": service, "canUeIds": [car.ue_id]})
    create(made.QOS, {"subscTarget": {"ueId": car.ue_id}, "notifUri": callback.uri})
    refuser = create(made.PC5, {"ueId": car.ue_id, "serviceId": "refused", "notifUri": callback.uri})
    while (frame := car.receive(ack=False)).get("serviceId") != "refused":
        pass
    car.send("error", id=frame["id"])
    server.wait_for("devices.StateResult", state__resource=id_of(refuser), result="FAIL")
    server.wait_for("qos_control.WatchedLink", ue_id=car.ue_id)
    server.wait_for("outbox.Notification", subject=xml.ue_id, body__contains=car.ue_id)
    server.wait_for("hd_map.HdMapSubscription", data__ueId=neighbour.ue_id, digest__gt="")

    server.vae("erase", car.ue_id)

    tables = [model._meta.label for model in apps.get_models() if not model._meta.proxy]
    assert [table for table in tables if car.ue_id in json.dumps(server.rows(table))] == []
    until(neighbour, type="v2v", relayUeIds=[])


def test_all_hold_over_two_links_and_a_crash(server, seeing, configure_for, new_car, place, callback):
    car, neighbour = new_car(link=server.start_more("link")), place.put(new_car(), 30)
    uris = {kind: configure_for(kind, car.ue_id) for kind in MODELS}
    collect(place.put(car, 0), active=True)
    until(neighbour, type="reporting", active=True)

    def heard(attribute):
        once = {each.headers["webhook-id"]: each.body for each in callback.accepted}
        return [body for body in once.values() if attribute in body]

    eventually(lambda: len(heard("result")) == 2)
    eventually(
        lambda: (
            [e["distance"] for body in heard("nearbyUeInfo")[-1:] for e in body["nearbyUeInfo"]] == [0, 30]
        )
    )
    car.close()
    for kind in ("session", "v2v", "pc5", "schedule"):
        seeing.http.delete(uris[kind])
    server.others[-1].popen.kill()
    server.kill()
    server.start()

    back = place.put(new_car(car.ue_id), 0, 500)
    seeing.http.delete(uris["reporting"])

    collect(back, active=False)
    eventually(lambda: len(heard("enterLeaveInfo")) == 2)
    assert ["duration" in each["enterLeaveInfo"] for each in heard("enterLeaveInfo")] == [True, False]
    assert [each["result"] for each in heard("result")] == ["SUCCESS", "SUCCESS"]
