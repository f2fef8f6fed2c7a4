"""its-client's recorded messages through a real Mosquitto."""

import base64
import contextlib
import json
import os
import re
import signal
from itertools import count

import pytest

from tests.support.mosquitto import ADMIN
from tests.support.parties import from_now, unique
from tests.support.waiting import ONE_STEP, SEVERAL_STEPS, eventually
from tests.vae.its_client.fleet import OUT, Car, FleetBroker, cam, denm, recorded, retained, tile

pytestmark = pytest.mark.own_server(
    "with_broker",
    VAE_RELAY="37,639",
    VAE_ITS_SILENCE=ONE_STEP,
    VAE_ITS_PRIVATE_TOPIC="{root}/outQueue/v2x/{type}/{uuid}",
)
PLACES = count(10)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with contextlib.closing(
        FleetBroker(tmp_path_factory.mktemp("broker"), "max_packet_size 10000")
    ) as broker:
        yield broker


@pytest.fixture(scope="module")
def with_broker(broker):
    return {"VAE_ITS_MQTT_URL": broker.url}


@pytest.fixture
def service():
    return "37"


@pytest.fixture
def here():
    """Far from every other test's."""
    return 48.5, next(PLACES) + 0.5


@pytest.fixture
def circle(here):
    return "geo:{},{};u=300".format(*here)


@pytest.fixture
def join(server, broker, closing, here):
    def join(*place, listens=True):
        car, place = closing(Car(broker)), place or here
        if listens:
            car.listen(*place)
        car.report(*place).until(lambda: is_online(server, car))
        return car

    return join


@pytest.fixture
def subscription(app, callback, circle):
    uri = app.subscribe("37", callback.uri, geoId=circle)
    yield uri
    app.http.delete(uri)


def is_online(server, car):
    return any(row["link"] for row in server.rows("devices.Device", "link", ue_id=car.uuid))


def refusals(server, car):
    return car.until(
        lambda: [row["refusal"] for row in server.rows("devices.Receipt", "refusal", ue_id=car.uuid)]
    )


def problems(server):
    return [row["problem"] for row in server.rows("runtime.Heartbeat", "problem", role="MQTT its-client")]


def is_retained(broker, payload):
    return payload in retained(broker).values()


def test_recorded_messages_reach_their_services_unchanged_and_only_cams_place_the_sender(
    server, broker, closing, new_client, callback
):
    app, sender = new_client("app", "--positions"), closing(Car(broker, ADMIN))
    subscriptions = [app.subscribe(service, callback.uri) for service in ("36", "37", "639")]

    for each in recorded():
        sender.publish(each["topic"], each["body"])

    got = {base64.b64decode(body["payload"]).decode(): body for body in callback.wait_for(len(recorded()))}
    for uri in subscriptions:
        app.http.delete(uri)
    for each in recorded():
        kind, uuid = each["topic"].split("/")[3:5]
        body, expected = got[each["body"]], each["expect"] if kind == "cam" else recorded()[2]["expect"]
        assert (body["ueId"], body["serviceId"]) == (uuid, {"cam": "36", "denm": "37", "cpm": "639"}[kind])
        assert body["position"] == expected | {"time": body["position"]["time"]}
    server.wait_for("devices.Device", ue_id="car-a", lat=48.8402, lon=2.2404, client__name="its-vehicles")
    server.wait_for("devices.Device", ue_id="car-a", link="")  # By its silence.


def test_hazard_is_published_once_for_all_and_cleared_when_it_is_deleted(
    broker, join, here, circle, app, subscription, callback
):
    first, second, far = join(), join(here[0] + 0.001, here[1]), join(here[0] + 0.1, here[1])
    hazard, marker = denm(1), denm(2)

    delivery = app.send(subscription, hazard, geoId=circle, duration=from_now(120))

    assert first.heard(1) == second.heard(1) == [hazard]
    [message] = first.messages
    assert message.topic.split("/")[5:] == list(tile(*here, 22))
    assert 60 < message.properties.MessageExpiryInterval <= 120
    late = join()
    assert late.heard(1) == [hazard]
    late.until(
        lambda: (
            first.report()
            and second.report()
            and app.http.get(delivery).json()["progress"]["acknowledged"] == 3
        )
    )
    assert callback.wait_for(1) == ["SUCCESS"]

    app.http.delete(delivery)

    assert first.heard(2) == second.heard(2) == late.heard(2) == [hazard, b""]
    assert not is_retained(broker, hazard)
    app.send(subscription, marker, geoId="geo:{},{};u=10".format(*far.place))
    assert far.heard(1) == [marker]


def test_every_kind_of_area_is_heard_once_under_a_uuid_of_its_own_until_the_subscription_ends(
    server, broker, join, here, app, subscription, tmp_path
):
    lat, lon = here
    corners = [(lon + x, lat + y) for x, y in ((-0.05, -0.03), (0.05, -0.03), (0.05, 0.03), (-0.05, 0.03))]
    polygon = {"shape": "POLYGON", "pointList": [{"lon": x, "lat": y} for x, y in corners]}
    name, cars = unique("area"), [join(), join(lat + 0.02, lon - 0.04)]
    areas = [{"geoArea": polygon}, {"geoId": name}, {"geoId": f"geo:{lat},{lon};u=5000"}]
    hazards = [denm(number) for number in range(4)]

    for hazard, area in zip(hazards, areas, strict=False):
        app.send(subscription, hazard, **area)
    cars[0].heard(2)
    geometry = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
    feature = {"type": "Feature", "properties": {"geoId": name}, "geometry": geometry}
    (tmp_path / "area.json").write_text(json.dumps(feature))
    server.vae("importareas", tmp_path / "area.json")  # Only now does the name have a place.
    cars[0].heard(3)
    app.send(subscription, hazards[3], geoId=f"qk:{tile(*here, 12)}")

    assert sorted(cars[0].heard(4)) == sorted(hazards)
    assert sorted(each for each in cars[1].heard(3) if each != hazards[3]) == sorted(hazards[:3])
    assert len({message.topic.split("/")[4] for message in cars[0].messages}) == 4
    app.http.delete(subscription)
    eventually(lambda: not set(retained(broker).values()) & set(hazards))


def test_hazard_that_expires_is_cleared(broker, join, circle, app, subscription):
    car, hazard = join(), denm()

    app.send(subscription, hazard, geoId=circle, duration=from_now(SEVERAL_STEPS))

    assert car.heard(2) == [hazard, b""]


def test_what_cannot_be_published_is_refused_with_its_cause_and_holds_up_nothing(
    server, join, here, circle, app, subscription
):
    car, good = join(), denm()
    causes = {
        "its own JSON": (b"\x02\x01\xff\xfe", circle),
        "not 2.3.0": (good.replace(b"1.1.3", b"2.3.0"), circle),
        "the cause 5": (good.replace(b'"cause": 2', b'"cause": 5'), circle),
        "more than 256 publications": (good, "geo:{},{};u=35000".format(*here)),
        "over the MQTT broker's limit": (good + b" " * 10_000, circle),
    }

    deliveries = [app.send(subscription, payload, geoId=geo_id) for payload, geo_id in causes.values()]
    app.send(subscription, good, geoId=circle)

    assert car.heard(1) == [good]
    car.until(lambda: len(refusals(server, car)) == len(causes) + 1)
    assert [sum(cause in each for each in refusals(server, car)) for cause in causes] == [1] * len(causes)
    for delivery in deliveries:
        assert app.http.get(delivery).json()["progress"] == {"acknowledged": 0, "refused": 1}


def test_vehicle_that_has_gone_or_does_not_listen_is_not_counted(
    server, join, circle, app, subscription, callback
):
    gone, deaf = join(listens=False), join(listens=False)

    delivery = app.send(subscription, denm(), geoId=circle)

    assert refusals(server, deaf) == ["The MQTT broker has no subscriber for its topic"]
    eventually(lambda: not is_online(server, gone))
    assert app.http.get(delivery).json()["progress"] == {"acknowledged": 0, "refused": 1}
    app.http.delete(delivery)
    assert callback.wait_for(1) == ["FAIL"]


def test_private_topic_reaches_its_vehicle_and_no_neighbour(
    server, join, circle, app, subscription, callback, operator
):
    car, neighbour = join(), join()
    car.subscribe(f"{OUT}/denm/{car.uuid}")
    own, for_group, marker = denm(1), denm(2), denm(3)

    app.send(subscription, own, ueId=car.uuid)
    app.send(subscription, for_group, groupId=operator.set_group(unique("group"), [car.uuid]))
    car.until(lambda: neighbour.report() and len(callback.accepted) == 2)
    app.send(subscription, own, ueId=neighbour.uuid)
    assert refusals(server, neighbour) == ["The MQTT broker has no subscriber for its topic"]

    assert callback.wait_for(3) == ["SUCCESS", "SUCCESS", "FAIL"]
    app.send(subscription, marker, geoId=circle)
    assert car.heard(3) == [own, for_group, marker]
    assert [message.retain for message in car.messages] == [False, False, True]
    assert neighbour.heard(1) == [marker]


def test_vehicles_hear_each_other_through_the_relay(server, broker, join, here, new_vehicle):
    sender, hearer, on_socket = join(), join().listen(*here, "cpm"), new_vehicle().move(*here)
    hazard, cpm = denm(900, *here), recorded()[-1]["body"].encode()

    sender.send("denm", hazard)
    sender.send("denm", hazard)
    assert hearer.heard(1) == [hazard]
    assert on_socket.texts() == [hazard.decode()]
    sender.send("cpm", cpm)
    assert hearer.heard(2) == [hazard, cpm]
    assert [message.retain for message in hearer.messages] == [True, False]

    sender.send("denm", end := denm(900, *here, termination=0))
    assert sorted(hearer.heard(4)[2:]) == [b"", end]
    assert not is_retained(broker, hazard)

    server.vae("erase", sender.uuid)
    eventually(lambda: not is_retained(broker, end))
    assert not server.rows("devices.Device", "pk", ue_id=sender.uuid)
    sender.until(lambda: is_online(server, sender))


def test_uuid_cannot_be_another_clients_or_another_logins_and_bad_messages_harm_nobody(
    server, broker, closing, join, here, new_vehicle, app, circle, callback
):
    owned = new_vehicle(broker.unused.pop()).move(*here)
    usurper, car, admin = closing(Car(broker, owned.ue_id)), join(), closing(Car(broker, ADMIN))
    subscription = app.subscribe("639", callback.uri)

    usurper.report(1, 1).send("cpm", b"usurped")
    usurper.publish(f"default/inQueue/v2x/cpm/{car.uuid}/0", b"forged")
    for rest in ("", "/", "/" + "x" * 300):
        admin.publish(f"default/inQueue/v2x/cpm{rest}", b"nameless")
    for payload in (b"", b"\xff\xfe", b"[]", cam(0, 0), cam(90.0000001, 180.0000001)):
        car.send("cam", payload)
    eventually(lambda: "belongs to another client" in server.log.read_text())
    car.send("cpm", b"marker")

    assert callback.texts(1) == ["marker"]
    app.http.delete(subscription)
    for uuid in (owned.round_trip().ue_id, car.uuid):
        server.wait_for("devices.Device", ue_id=uuid, lat=here[0], lon=here[1])


def test_fleet_is_not_served_while_its_client_is_disabled(server, join, circle, app, subscription, operator):
    car, hazard = join(), denm()
    [client] = server.rows("clients.Client", "pk", name="its-vehicles")
    app.send(subscription, hazard, geoId=circle)
    car.heard(1)

    operator.act("clients.Client", "disable", client["pk"])
    try:
        assert car.heard(2) == [hazard, b""]
        car.until(lambda: "its-vehicles is disabled" in server.log.read_text() and not is_online(server, car))
    finally:
        operator.act("clients.Client", "enable", client["pk"])

    assert car.heard(3) == [hazard, b"", hazard]
    car.until(lambda: is_online(server, car))


def test_acl_that_forbids_publishing_is_loud_and_heals(server, broker, join, circle, app, subscription):
    car, hazard = join(), denm()
    broker.reload("max_packet_size 10000", denied=[f"{OUT}/#"])
    try:
        app.send(subscription, hazard, geoId=circle)
        eventually(lambda: "Not authorized" in problems(server)[0])
    finally:
        broker.reload("max_packet_size 10000")

    assert car.heard(1) == [hazard]
    eventually(lambda: problems(server) == [""])


def test_broker_outage_is_loud_and_what_began_or_ended_meanwhile_is_caught_up(
    server, broker, join, circle, app, subscription, operator
):
    car, (lasting, ended, cleared, lost, begun) = join(), map(denm, range(5))
    app.send(subscription, lasting, geoId=circle)
    delivery = app.send(subscription, ended, geoId=circle)
    earlier = app.send(subscription, cleared, geoId=circle)
    car.heard(3)
    (broker.folder / "mosquitto.db").unlink(missing_ok=True)
    broker.process.send_signal(signal.SIGUSR1)  # It saves these three, and will go back to them.
    eventually((broker.folder / "mosquitto.db").exists)
    app.send(subscription, lost, geoId=circle)
    app.http.delete(earlier)
    car.heard(5)
    server.wait_for("its_client.RetainedTopic", topic=car.messages[2].topic, cleared_at__isnull=False)

    with broker.down():
        eventually(lambda: problems(server) != [""] and not is_online(server, car))
        assert "MQTT its-client" in server.get("/readyz").json()["detail"]
        assert re.search("MQTT its-client (The connection|Cannot connect).*? failing", operator.read(""))
        app.http.delete(delivery)
        app.send(subscription, begun, geoId=circle)

    eventually(
        lambda: (
            set(retained(broker).values()) & {lasting, ended, cleared, lost, begun} == {lasting, lost, begun}
        )
    )
    eventually(lambda: problems(server) == [""])


def test_second_link_process_repeats_nothing_and_clears_what_the_first_published(
    server, join, circle, app, subscription, callback, request
):
    del server.environment["VAE_ITS_PRIVATE_TOPIC"]  # Only the second has the default.
    server.start_more("link")
    eventually(lambda: problems(server) == ["", ""])
    car, (lasting, ended, marker) = join(), map(denm, range(3))
    app.send(subscription, lasting, geoId=circle, receptionRepReq=False)
    delivery = app.send(subscription, ended, geoId=circle, receptionRepReq=False)
    car.send("denm", b"once")
    assert car.heard(2) == [lasting, ended]
    callback.wait_for(1)

    os.kill(server.main.popen.pid, signal.SIGSTOP)  # Or it would start its link again.
    request.addfinalizer(lambda: os.kill(server.main.popen.pid, signal.SIGCONT))
    os.kill(server.main.role_pid("link"), signal.SIGTERM)
    eventually(lambda: len(problems(server)) == 1)
    app.http.delete(delivery)

    assert car.heard(3) == [lasting, ended, b""]
    app.send(subscription, marker, geoId=circle, receptionRepReq=False)
    car.send("denm", b"marker")
    assert car.heard(4) == [lasting, ended, b"", marker]
    assert callback.texts(2) == ["once", "marker"]

    app.send(subscription, marker, ueId=car.uuid)
    assert car.until(lambda: callback.accepted[2:])[0].body == "FAIL"
    assert any("unless VAE_ITS_PRIVATE_TOPIC names one" in each for each in refusals(server, car))
