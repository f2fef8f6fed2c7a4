"""VAE_READ_PAYLOADS and VAE_RELAY. Each test has a place of its own, since the services are shared."""

import base64
import itertools
import json
import time
from datetime import datetime

import pytest

from apps.core import payloads
from tests.support.markers import all_requests
from tests.support.parties import b64, from_now, unique
from tests.support.shared import shared_file
from tests.support.v1ae import XmlVehicle, tag
from tests.support.waiting import eventually
from tests.vae.message_delivery.test_awareness import metric

READ, RELAYED, BOTH = "read", "relayed", "both"
pytestmark = pytest.mark.own_server(
    VAE_READ_PAYLOADS=f"{READ}, {BOTH}",
    VAE_RELAY=f"{RELAYED},{BOTH}",
    VAE_RELAY_RATE=2,
    VAE_RELAY_EVENTS=2,
    VAE_METRICS_TOKEN="metrics",
)
METRE = 1 / 111_200  # Of latitude.
_numbers = itertools.count(1)


class Spot:
    def __init__(self):
        self.station = next(_numbers)
        self.lat, self.lon = 48.0, float(self.station)

    def north(self, metres):
        return round(self.lat + metres * METRE, 7), self.lon

    def denm(self, sequence=1, **fields):
        return payloads.denm(self.station, sequence, self.lat, self.lon, **{"cause": 3} | fields)


@pytest.fixture
def spot():
    return Spot()


@pytest.fixture
def new_car(connect, service):
    def new_car(place=None):
        car = connect().register(service, READ, RELAYED, BOTH, accepts=["withdraw"])
        return car.move(*place) if place else car

    return new_car


@pytest.fixture
def reading(app, callback):
    yield (subscription := app.subscribe(READ, callback.uri))
    app.http.delete(subscription)


def payload_of(frame):
    return base64.b64decode(frame["payload"])


def news(car, number):
    """What its next frames withdraw or say. Their order is not promised."""
    return {frame.get("ref") or payload_of(frame) for frame in (car.receive() for _ in range(number))}


def post(app, subscription, payload, **more):
    return app.http.post(f"{subscription}/message-deliveries", json={"payload": b64(payload)} | more)


def place_of(server, ue_id):
    [row] = server.rows("devices.Device", "lat", "lon", ue_id=ue_id)
    return row["lat"], row["lon"]


class TestReading:
    def test_cam_places_its_sender_before_it_is_routed(self, app, new_client, callback, new_car, spot):
        circle, car = f"geo:{spot.lat},{spot.lon};u=100", new_car()
        entitled = new_client("app", "--positions")
        subscription = entitled.subscribe(READ, callback.uri, geoId=circle)
        entitled.send(subscription, "ice", geoId=circle, receptionRepReq=False)
        cam = payloads.cam(7, *spot.north(50), speed=21.5, heading=90)

        assert car.uplink(READ, cam)["type"] == "ack"

        [body] = callback.wait_for(1)
        assert payload_of(body) == cam
        assert body["position"] == {"time": body["position"]["time"]} | {
            "lat": pytest.approx(spot.north(50)[0]),
            "lon": spot.lon,
            "speed": 21.5,
            "heading": 90,
        }
        assert car.texts() == ["ice"]

    def test_recorded_bsm_places_its_sender(self, server, reading, new_car):
        record, car = json.loads(shared_file("data/ode-bsm.jsonl").read_text().splitlines()[0]), new_car()

        car.uplink(READ, bytes.fromhex(record["uper_hex"]))

        server.wait_for("devices.Device", ue_id=car.ue_id, lat__isnull=False)
        assert place_of(server, car.ue_id) == pytest.approx((record["lat"], record["lon"]))

    def test_what_is_unread_or_says_no_position_places_nobody(
        self, app, service, subscription, reading, new_car, spot
    ):
        car, elsewhere = new_car(spot.north(0)), payloads.cam(7, *spot.north(9000))
        shift, bits = len(elsewhere) * 8 - 107, int.from_bytes(elsewhere)  # The latitude is bits 76 to 106.
        unavailable = (bits & ~(2**31 - 1 << shift) | 1_800_000_001 << shift).to_bytes(len(elsewhere))
        assert payloads.read(unavailable).kind == "CAM"
        others = (payloads.cam(7, 0, 0), unavailable, elsewhere[:20], Spot().denm(), b"text")

        answers = [car.uplink(service, elsewhere), *(car.uplink(READ, each) for each in others)]

        assert {answer["type"] for answer in answers} == {"ack"}
        app.send(subscription, "still here", geoId=f"geo:{spot.lat},{spot.lon};u=10")
        assert car.texts() == ["still here"]

    def test_unreadable_payload_is_said_once_for_each_connection_and_service_and_counted(
        self, server, service, subscription, reading, new_car, spot
    ):
        car, other = new_car(spot.north(0)), new_car()
        assert "warning" not in car.uplink(READ, payloads.cam(7, *spot.north(0)))
        car.send("uplink", serviceId=READ, payload=b64("no id, so no ack"))

        tries = [(car, READ), (car, READ), (car, BOTH), (car, service), (other, READ)]
        answers = [each.do("uplink", serviceId=name, payload=b64("text")) for each, name in tries]

        assert ["can read" in each.get("warning", "") for each in answers] == [True, False, True, False, True]
        eventually(lambda: metric(server, "vae_unreadable_uplinks_total") >= 5)

    def test_wrapped_message_places_its_sender(self, app, reading, new_car):
        for line in shared_file("data/wrapped-messages.jsonl").read_text().splitlines():
            sample, car = json.loads(line), new_car()
            app.send(reading, "ice", geoId="geo:{lat},{lon};u=50".format(**sample["expect"]))

            assert set(car.uplink(READ, bytes.fromhex(sample["hex"]))) == {"type", "id"}

            assert car.texts() == ["ice"]

    def test_cams_confidence_is_its_senders_accuracy(self, server, reading, new_car, spot):
        (car := new_car()).uplink(READ, payloads.cam(7, *spot.north(0), accuracy=30))

        server.wait_for("devices.Device", ue_id=car.ue_id, accuracy=30)

    def test_cam_places_a_v1ae_vehicle(self, app, fleet, reading, new_receiver, spot):
        car = XmlVehicle(fleet, new_receiver()).register(READ)
        app.send(reading, "ice", geoId=f"geo:{spot.lat},{spot.lon};u=100")
        cam = tag("payload", b64(payloads.cam(7, *spot.north(50))))

        car.do("message-info", tag("V2X-UE-id", car.ue_id), cam, tag("V2X-service-id", READ))

        assert car.texts() == ["ice"]

    def test_denm_brings_its_area_and_validity_and_its_cancellation_withdraws_it(
        self, app, new_client, callback, reading, new_car, spot, assert_no_downlink
    ):
        inside, outside, detected = new_car(spot.north(190)), new_car(spot.north(210)), time.time() - 100
        denm = spot.denm(distance=200, validity=300, detection_time=detected)
        cancellation = spot.denm(distance=50, cancel=True)

        answer = post(app, reading, denm)

        frame = inside.receive()
        assert (payload_of(frame), frame["geoId"]) == (denm, f"geo:48,{spot.station};u=200")
        assert frame["expires"] == answer.json()["duration"]
        assert datetime.fromisoformat(frame["expires"]).timestamp() == pytest.approx(detected + 300, abs=0.01)

        stranger = new_client("app")
        theirs = stranger.subscribe(unique("other"), callback.uri)
        assert post(stranger, theirs, cancellation, serviceId=READ).status_code == 201
        post(app, reading, spot.denm(sequence=2, distance=50, cancel=True))
        assert app.http.get(answer.headers["location"]).status_code == 200

        post(app, reading, cancellation)
        assert news(inside, 2) == {frame["id"], cancellation}
        assert app.http.get(answer.headers["location"]).status_code == 404
        assert_no_downlink(inside, outside)

    def test_what_the_request_names_comes_first(self, app, reading, new_car, spot):
        far, ended = new_car(spot.north(5000)), spot.denm(validity=60, detection_time=time.time() - 3600)

        assert "validity ended" in post(app, reading, ended).json()["detail"]
        answer = post(app, reading, ended, ueId=far.ue_id, duration=from_now(30))

        assert (payload_of(frame := far.receive()), frame["expires"]) == (ended, answer.json()["duration"])
        assert post(app, reading, b"not read").json()["cause"] == "MANDATORY_IE_MISSING"


class TestVersions:
    @pytest.fixture(params=["posted", "relayed"])
    def send(self, request, app, reading, new_car):
        def send(denm):
            if request.param == "posted":
                assert post(app, reading, denm, receptionRepReq=False).status_code == 201
            else:  # Each by another vehicle, to stay within the limits.
                assert set(new_car().uplink(RELAYED, denm)) == {"type", "id"}

        return send

    def test_cancellation_reaches_all_who_got_any_version(self, send, connect, service, spot):
        stays, leaves, absent = (
            connect().register(service, READ, RELAYED).move(*spot.north(3000)) for _ in range(3)
        )
        now = time.time()
        send(first := spot.denm(distance=5000, reference_time=now - 2))
        for car in (stays, leaves, absent):
            assert news(car, 1) == {first}
            car.move(*spot.north(3000 if car is stays else 90_000))
        absent.close()
        send(payloads.denm(spot.station, 1, *spot.north(-700), distance=50, reference_time=now - 1))

        send(cancellation := spot.denm(cancel=True, reference_time=now))

        frame = stays.receive()
        assert (payload_of(frame), frame["geoId"]) == (cancellation, f"geo:48,{spot.station};u=5000")
        assert news(leaves, 1) == {cancellation}
        assert news(connect(absent.ue_id).register(READ, RELAYED), 1) == {cancellation}

    def test_only_the_newest_is_held_whatever_follows(self, send, new_car, spot, assert_no_downlink):
        near, now = new_car(spot.north(0)), time.time()
        first, update = (spot.denm(reference_time=now - age) for age in (9, 5))
        for denm in (first, update):
            send(denm)
            assert news(near, 1) == {denm}

        for denm in (update, first, spot.denm(cancel=True, reference_time=now - 7)):
            send(denm)

        late = new_car(spot.north(10))
        assert news(late, 1) == {update}
        assert_no_downlink(near, late)

    def test_version_that_a_client_has_cancelled_is_not_relayed(
        self, app, reading, new_car, spot, assert_no_downlink
    ):
        near, now = new_car(spot.north(0)), time.time()
        cancellation = spot.denm(cancel=True, reference_time=now)
        post(app, reading, cancellation, serviceId=BOTH, receptionRepReq=False, duration=from_now(600))
        assert news(near, 1) == {cancellation}

        assert new_car().uplink(BOTH, spot.denm(reference_time=now - 1))["type"] == "ack"

        assert_no_downlink(near)

    def test_update_for_one_vehicle_leaves_the_area_its_warning(self, app, reading, new_car, spot):
        far, now = new_car(), time.time()
        post(app, reading, first := spot.denm(reference_time=now - 1), receptionRepReq=False)

        post(app, reading, spot.denm(reference_time=now), ueId=far.ue_id, receptionRepReq=False)

        assert news(new_car(spot.north(0)), 1) == {first}

    def test_cancellation_for_one_vehicle_reaches_another_that_got_the_event(
        self, app, reading, new_car, spot
    ):
        first, second, now = new_car(), new_car(), time.time()
        post(
            app, reading, event := spot.denm(reference_time=now - 1), ueId=first.ue_id, receptionRepReq=False
        )
        assert news(first, 1) == {event}
        first.round_trip()

        post(
            app,
            reading,
            end := spot.denm(cancel=True, reference_time=now),
            ueId=second.ue_id,
            receptionRepReq=False,
        )

        assert news(second, 1) == {end}
        assert end in news(first, 2)  # Beside its `withdraw`.

    def test_outdated_delivery_is_reported_as_failed(self, app, reading, callback, spot):
        now = time.time()
        newest = post(app, reading, spot.denm(reference_time=now)).headers["location"]

        outdated = post(app, reading, spot.denm(cancel=True, reference_time=now - 1)).headers["location"]

        assert callback.wait_for(1) == ["FAIL"]
        assert outdated in callback.requests[0].headers["Link"]
        assert app.http.get(newest).status_code == 200

    def test_one_version_can_go_to_several_and_its_cancellation_finds_each(self, app, reading, new_car, spot):
        cars, now = [new_car(spot.north(50_000)) for _ in range(2)], time.time()
        denm, cancellation = spot.denm(reference_time=now - 1), spot.denm(cancel=True, reference_time=now)
        uris = [post(app, reading, denm, ueId=car.ue_id).headers["location"] for car in cars]
        ids = [car.receive()["id"] for car in cars]
        app.http.delete(uris[0])
        assert news(cars[0], 1) == {ids[0]}

        post(app, reading, cancellation)

        assert [news(cars[0], 1), news(cars[1], 2)] == [{cancellation}, {cancellation, ids[1]}]


class TestRelay:
    def test_denm_is_relayed_once_for_each_update_and_withdrawn_by_its_cancellation(
        self, new_car, spot, assert_no_downlink
    ):
        sender, near, far, forwarder = (new_car(spot.north(each)) for each in (0, 450, 550, 9000))
        now = time.time()
        first, update = (spot.denm(distance=500, detection_time=now, reference_time=now + n) for n in (0, 1))
        cancellation = spot.denm(distance=500, cancel=True, reference_time=now + 2)

        for car in (sender, sender, forwarder):
            assert set(car.uplink(RELAYED, first)) == {"type", "id"}
        got = [near.receive()]
        for denm in (update, first, update):
            sender.uplink(RELAYED, denm)
        got.append(near.receive())
        late = new_car(spot.north(100))
        assert [payload_of(each) for each in (*got, late.receive())] == [first, update, update]
        assert_no_downlink(sender, near, far, late)

        for denm in (cancellation, cancellation, update):
            assert sender.uplink(RELAYED, denm)["type"] == "ack"

        ends = [near.receive() for _ in range(3)]
        assert {each.get("ref") or payload_of(each) for each in ends} == {
            cancellation,
            *(each["id"] for each in got),
        }
        assert_no_downlink(sender, near, far)

    def test_anything_else_goes_around_its_sender_and_to_subscribers(
        self, server, app, callback, new_car, spot, assert_no_downlink
    ):
        sender, near, far = new_car(), new_car(spot.north(490)), new_car(spot.north(510))
        app.subscribe(BOTH, callback.uri, geoId=f"geo:{spot.lat},{spot.lon};u=10")
        cam = payloads.cam(7, *spot.north(0))
        assert "no fresh position" in sender.uplink(BOTH, "hello", msgId="1")["problem"]["detail"]

        for _ in range(2):
            assert sender.uplink(BOTH, cam, msgId="1")["type"] == "ack"

        frame = near.receive()
        assert frame == {"id": frame["id"], "type": "downlink", "serviceId": BOTH, "payload": b64(cam)}
        assert_no_downlink(sender, near, far)
        assert [payload_of(each.body) for each in all_requests(server, callback)] == [cam]

    def test_one_vehicle_cannot_flood_an_area(self, new_car, spot, assert_no_downlink):
        sender, other, beyond = new_car(), new_car(spot.north(-9000)), new_car(spot.north(10_100))
        for sequence in (1, 2):
            assert sender.uplink(RELAYED, spot.denm(sequence, distance=50_000))["type"] == "ack"

        assert "VAE_RELAY_EVENTS" in sender.uplink(RELAYED, spot.denm(3))["problem"]["detail"]
        assert [other.receive()["geoId"] for _ in range(2)] == [f"geo:48,{spot.station};u=10000"] * 2
        assert_no_downlink(other, beyond)

        sender.move(*spot.north(50_000))
        for number in range(200):
            sender.send("uplink", id=f"u{number}", serviceId=RELAYED, payload="")
        refusals = [frame["problem"] for _ in range(200) if "problem" in (frame := sender.read())]
        assert {(each["status"], "VAE_RELAY_RATE" in each["detail"]) for each in refusals} == {(429, True)}
        assert sender.uplink(RELAYED, spot.denm(1, cancel=True))["type"] == "ack"
        assert {other.receive()["type"] for _ in range(2)} == {"downlink", "withdraw"}

    def test_denm_whose_validity_has_ended_is_not_relayed_but_one_from_a_wrong_clock_is(self, new_car, spot):
        sender, near = new_car(), new_car(spot.north(10))
        ended, unset = (spot.denm(n, detection_time=time.time() - age) for n, age in ((1, 3600), (2, 5e8)))

        assert "validity has ended" in sender.uplink(RELAYED, ended)["problem"]["detail"]
        sender.uplink(RELAYED, unset)

        assert payload_of(near.receive()) == unset

    def test_erasure_removes_what_a_vehicle_had_relayed(self, server, new_car, spot):
        (sender := new_car()).uplink(RELAYED, spot.denm())
        assert server.rows("devices.Delivery", "pk", sender=sender.ue_id)

        server.vae("erase", sender.ue_id)

        for model in ("devices.Delivery", "message_delivery.SentDenm"):
            assert not server.rows(model, "pk", sender=sender.ue_id)
