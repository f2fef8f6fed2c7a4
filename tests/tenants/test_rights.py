"""What the console's changes to clients and identities do to vehicles on each bearer."""

# ruff: noqa: F811

import contextlib

import pytest
from websockets.exceptions import ConnectionClosed

from tests.access.test_mqtt import join  # noqa: F401
from tests.support.mosquitto import Mosquitto
from tests.support.parties import unique
from tests.support.v1ae import XmlVehicle
from tests.tenants.test_owners import assign, registers  # noqa: F401

pytestmark = pytest.mark.own_server("with_broker")

HERE, AROUND_HERE = (48.0, 11.0), "geo:48,11;u=1000"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with contextlib.closing(Mosquitto(tmp_path_factory.mktemp("broker"))) as broker:
        yield broker


@pytest.fixture(scope="module")
def with_broker(broker):
    return {"VAE_MQTT_URL": broker.url}


@pytest.fixture(params=["WebSocket", "MQTT", "V1-AE"])
def arrive(request, fleet, new_vehicle, new_xml_vehicle, join):
    """Registers a vehicle of the fleet on each bearer in turn."""
    on_mqtt = lambda ue_id=None: join(ue_id, token=fleet.token)  # noqa: E731
    return {"WebSocket": new_vehicle, "MQTT": on_mqtt, "V1-AE": new_xml_vehicle}[request.param]


def farewell(vehicle):
    """The code and the reason with which its connection is closed."""
    try:
        while (frame := vehicle.read())["type"] != "closed":
            pass
        return frame["code"], frame["reason"]
    except ConnectionClosed as closed:
        return closed.rcvd.code, closed.rcvd.reason


def edit(operator, client, role="device", **fields):
    page = operator.post(f"clients/client/{client.pk}/change/", name=client.name, role=role, **fields)
    assert page.url.path == "/admin/clients/client/", "the form was refused"
    return page.text


def test_what_a_disabled_client_has_sent_arrives_once_it_is_enabled(
    operator, app, new_client, service, subscription, callback, arrive, broker, assert_no_downlink
):
    other, ue_id = new_client("app"), broker.unused.pop()
    app.send(subscription, "held", ueId=ue_id)
    app.send(subscription, "hazard", geoId=AROUND_HERE, receptionRepReq=False)
    operator.act("clients.Client", "disable", app.pk)
    car = arrive(ue_id).move(*HERE)
    assert_no_downlink(car, sender=other)

    operator.act("clients.Client", "enable", app.pk)

    assert sorted(car.texts(2)) == ["hazard", "held"]
    assert callback.wait_for(1) == ["SUCCESS"]
    assert arrive().move(*HERE).texts() == ["hazard"]


def test_request_to_a_v1ae_vehicle_that_disabling_has_cancelled_is_made_again(
    server, operator, app, subscription, callback, new_xml_vehicle
):
    car = new_xml_vehicle()
    car.receiver.answer = lambda request: 503
    app.send(subscription, "held", ueId=car.ue_id)
    car.receive()
    operator.act("clients.Client", "disable", app.pk)
    server.wait_for("outbox.Notification", subject=car.ue_id, state="cancelled")

    operator.act("clients.Client", "enable", app.pk)

    server.wait_for("outbox.Notification", subject=car.ue_id, routed=True)
    car.agree()
    assert callback.wait_for(1) == ["SUCCESS"]


def test_vehicle_of_a_fleet_that_is_enabled_again_gets_what_it_has_missed(
    server,
    operator,
    app,
    fleet,
    service,
    subscription,
    arrive,
    connect,
    join,
):
    car = arrive()
    operator.act("clients.Client", "disable", fleet.pk)
    if not isinstance(car, XmlVehicle):
        assert farewell(car) == (4401, "The token was revoked.")
    app.send(subscription, "missed", ueId=car.ue_id)

    operator.act("clients.Client", "enable", fleet.pk)

    token = fleet.new_token()
    if isinstance(car, XmlVehicle):
        car.http.headers["Authorization"] = f"Bearer {token}"
        car.register(service)
    elif hasattr(car, "socket"):
        car = connect(car.ue_id, token).register(service)
    else:
        car.register(service, token=token)
    assert car.texts() == ["missed"]


def test_narrowing_ends_only_the_registrations_that_it_no_longer_covers(
    server, operator, app, fleet, subscription, arrive
):
    kept, lost = arrive(), arrive()

    edit(operator, fleet, ids=kept.ue_id)

    if isinstance(lost, XmlVehicle):
        assert server.rows("devices.Device", "route", ue_id=lost.ue_id) == [{"route": ""}]
    else:
        assert farewell(lost) == (4401, "The client may no longer use this ueId.")
    app.send(subscription, "still here", ueId=kept.ue_id)
    assert kept.texts() == ["still here"]


def test_widening_reaches_those_who_are_connected(
    operator,
    app,
    new_client,
    service,
    callback,
    connect,
    join,
    new_xml_vehicle,
    assert_no_downlink,
):
    fleet, more = new_client("device", "--ids", "car-?*", "--services", service), unique("service")
    cars = [connect(token=fleet.token).register(service), join(token=fleet.token)]
    xml = new_xml_vehicle(client=fleet)
    app.subscribe(more, callback.uri)
    assert [car.uplink(more, "early")["problem"]["status"] for car in cars] == [403, 403]

    edit(operator, fleet, ids="c*", services=f"{service}\n{more}")

    assert_no_downlink(*cars, xml)
    assert [car.uplink(more, "now")["type"] for car in cars] == ["ack", "ack"]


def test_edit_of_the_brokers_client_leaves_its_other_vehicles_connected(
    server,
    operator,
    join,
    assert_no_downlink,
):
    kept, lost = join(), join()
    [row] = server.rows("clients.Client", "pk", "name", "role", name="mqtt-vehicles")
    path = f"clients/client/{row.pop('pk')}/change/"
    try:
        operator.post(path, **row, ids=kept.ue_id)
        assert farewell(lost) == (4401, "The client may no longer use this ueId.")
        assert_no_downlink(kept)
    finally:
        operator.post(path, **row, ids="")


def test_service_that_is_taken_away_is_taken_from_the_vehicles(
    server, operator, fleet, service, connect, new_xml_vehicle
):
    car, xml = connect().register(service, "36"), new_xml_vehicle().register("36")

    edit(operator, fleet, services="36")

    assert farewell(car) == (4401, "The client may no longer use a registered service.")
    [row] = server.rows("devices.Device", "service_ids", "route", ue_id=xml.ue_id)
    assert (row["service_ids"], bool(row["route"])) == (["36"], True)


def test_new_role_disconnects_the_fleet(operator, fleet, vehicle):
    edit(operator, fleet, role="app")

    assert farewell(vehicle) == (4401, "The client's rights have changed.")


def test_assignment_holds_against_a_fleet_whose_ids_name_the_vehicle(
    server,
    operator,
    fleet,
    new_client,
    connect,
    service,
    registers,
):
    old = new_client("device", "--ids", "bus-*")
    bus = connect(unique("bus"), old.token).register(service)

    assign(server, operator, bus.ue_id, fleet.pk)

    assert farewell(bus) == (4409, "The operator has given this ueId to another client.")
    assert bus.ue_id in operator.read("devices/device/", client__id__exact=fleet.pk)
    assert bus.ue_id not in operator.read("devices/device/", client__id__exact=old.pk)
    refusal = connect(bus.ue_id, old.token).ask("register", ueId=bus.ue_id)["problem"]
    assert refusal["detail"] == "/ueId belongs to another client, to which the operator gave it"
    assert (registers(fleet, bus.ue_id), registers(old, bus.ue_id)) == (True, False)


def test_vehicle_is_told_that_it_was_bound_to_a_gateway(server, add_remote, vehicle, callback, tmp_path):
    (tmp_path / "bound.csv").write_text(f"ueId,gateway\n{vehicle.ue_id},{add_remote('n3g', callback.root)}\n")

    server.vae("importdevices", tmp_path / "bound.csv")

    assert farewell(vehicle) == (4409, "The operator has bound this ueId to a gateway.")
