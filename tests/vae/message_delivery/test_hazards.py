"""Deliveries that have a shape and an end."""

import json
from urllib.parse import quote

import pytest
from django.utils import timezone

from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery
from apps.core.geo.models import Area
from apps.vae.message_delivery import hazards
from tests.support.markers import all_requests
from tests.support.parties import SUBSCRIPTIONS, b64, from_now, unique
from tests.support.waiting import eventually

CIRCLE = "geo:48.84,2.24;u=500"
INSIDE, OUTSIDE = (48.84, 2.2467), (48.84, 2.2469)  # 492 m and 506 m east of its centre.
CORNERS = [(48.83, 2.23), (48.85, 2.23), (48.85, 2.2468), (48.83, 2.2468)]
POLYGON = {"shape": "POLYGON", "pointList": [{"lat": lat, "lon": lon} for lat, lon in CORNERS]}
ROUND = {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lat": 48.84, "lon": 2.24}, "uncertainty": 500}


@pytest.fixture
def new_car(connect, service):
    return lambda ue_id=None: connect(ue_id).register(service, accepts=["withdraw"])


def post(app, subscription, **body):
    return app.http.post(f"{subscription}/message-deliveries", json={"payload": b64("ice")} | body)


def acknowledged(app, uri, number):
    eventually(lambda: app.http.get(uri).json()["progress"]["acknowledged"] == number)


def is_withdrawal_of(downlink, frame):
    return frame == {"id": frame["id"], "type": "withdraw", "ref": downlink["id"]}


@pytest.mark.parametrize("to", [{"geoId": CIRCLE}, {"geoArea": ROUND}, {"geoArea": POLYGON}], ids=str)
def test_vehicle_gets_it_once_whether_it_is_inside_or_enters_later(
    app, subscription, new_vehicle, assert_no_downlink, to
):
    inside, later, outside = (new_vehicle().move(*place) for place in (INSIDE, OUTSIDE, OUTSIDE))

    uri = app.send(subscription, "ice", **to)

    assert to.items() <= inside.receive().items()
    assert_no_downlink(later, outside)
    assert later.move(*INSIDE).texts() == ["ice"]
    acknowledged(app, uri, 2)
    assert_no_downlink(inside.move(*OUTSIDE).move(*INSIDE), later, outside)
    assert to.items() <= app.http.get(uri).json().items()


def test_circle_reaches_across_the_antimeridian_and_the_pole(app, subscription, new_vehicle):
    fiji, pole = new_vehicle().move(-16.8, -179.999), new_vehicle().move(89.999, 10)

    app.send(subscription, "fiji", geoId="geo:-16.8,179.999;u=250")
    app.send(subscription, "pole", geoId="geo:89.999,-170;u=250")

    assert (fiji.texts(), pole.texts()) == (["fiji"], ["pole"])


def test_circle_narrows_a_group_and_reaches_a_v1ae_vehicle_with_a_fresh_position(
    app, service, subscription, callback, operator, new_vehicle, new_xml_vehicle, assert_no_downlink
):
    inside, outside, was_on_the_link = (new_vehicle().move(*place) for place in (INSIDE, OUTSIDE, INSIDE))
    group = operator.set_group(service, [inside.ue_id, outside.ue_id])
    was_on_the_link.close()

    app.send(subscription, "group", groupId=group, geoId=CIRCLE)
    assert inside.texts() == ["group"]
    assert callback.wait_for(1) == ["SUCCESS"]
    assert_no_downlink(outside)

    app.send(subscription, "all", geoId=CIRCLE)
    assert new_xml_vehicle(was_on_the_link.ue_id).texts() == ["all"]


def test_subscription_to_a_circle_gets_the_uplinks_from_inside(app, service, callback, vehicle):
    subscription = app.subscribe(service, callback.uri, geoId=CIRCLE)

    assert vehicle.move(*OUTSIDE).uplink(service, "outside")["problem"]["status"] == 404
    assert vehicle.move(*INSIDE).uplink(service, "inside")["type"] == "ack"
    app.send(subscription, "back", ueId=vehicle.ue_id)

    assert vehicle.receive()["geoId"] == CIRCLE
    assert [body["payload"] for body in callback.wait_for(2) if body != "SUCCESS"] == [b64("inside")]


def test_bad_circle_is_refused_wherever_a_geo_id_is(app, service, callback, subscription, vehicle):
    bad = "geo:91,2;u=5"
    body = {"appSerId": "as-1", "serviceId": service, "notifUri": callback.uri, "geoId": bad}
    query = f"/vae-service-continuity/v1/geo-areas/{quote(bad)}?service-id={service}"

    answers = [post(app, subscription, geoId=bad), app.http.post(SUBSCRIPTIONS, json=body)]
    answers += [app.patch(subscription, {"geoId": bad}), app.http.get(query)]
    frames = [
        vehicle.ask(kind, geoId=bad, serviceId=service, payload="")
        for kind in ("subscribe", "uplink", "discover")
    ]

    problems = [answer.json() for answer in answers] + [frame["problem"] for frame in frames]
    assert [(each["status"], "from -90 to 90" in each["detail"]) for each in problems] == [(400, True)] * 7


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"geoId": CIRCLE, "geoArea": ROUND}, "rules out geoArea"),
        ({"geoArea": ROUND | {"uncertainty": 6e6}}, "limit of 5000 km"),
        (
            {"geoArea": POLYGON | {"pointList": [POLYGON["pointList"][n] for n in (0, 2, 1, 3)]}},
            "crosses itself",
        ),
    ],
)
def test_bad_shape_is_refused(app, subscription, body, cause):
    answer = post(app, subscription, **body)

    assert (answer.status_code, cause in answer.json()["detail"]) == (400, True)


def test_shape_is_purged_with_the_end_of_its_hold(db):
    client, _ = create_client("app", "app")
    kept, spent = hazards.geo_id_for(POLYGON), hazards.geo_id_for(POLYGON)
    for geo_id in (kept, spent):
        Delivery.objects.create(client=client, geo_id=geo_id, held=geo_id == kept, hold_until=timezone.now())

    assert hazards.purge_shapes() == 1
    assert list(Area.objects.values_list("geo_id", flat=True)) == [kept]


def test_progress_counts_the_answers(app, subscription, new_vehicle):
    takes, refuses, _silent = (new_vehicle().move(*INSIDE) for _ in range(3))
    uri = app.send(subscription, "ice", geoId=CIRCLE)
    assert app.http.get(uri).json()["progress"] == {"acknowledged": 0, "refused": 0}

    takes.receive()
    refuses.send("error", id=refuses.receive(ack=False)["id"])

    eventually(lambda: app.http.get(uri).json()["progress"] == {"acknowledged": 1, "refused": 1})


def test_name_that_matches_nothing_gets_a_warning(app, service, callback, subscription, vehicle, operator):
    name = unique('tunel "ü"\r\n')

    answer = post(app, subscription, geoId=name)
    patched = app.patch(app.subscribe(service, callback.uri), {"geoId": name})

    assert (answer.status_code, patched.status_code) == (201, 200)
    expected = f'299 - "No area has the geoId {quote(name)}, and no vehicle has subscribed to it"'
    assert answer.headers["Warning"] == patched.headers["Warning"] == expected
    for page in ("downlinkmessagedelivery", "subscription"):
        assert "unknown area" in operator.read(f"message_delivery/{page}/", client__id__exact=app.pk)
    vehicle.do("subscribe", geoId=name)
    eventually(lambda: "Warning" not in post(app, subscription, geoId=name).headers)
    for to in ({"geoId": CIRCLE}, {"geoId": "qk:12"}, {"geoArea": POLYGON}, {"ueId": "car"}):
        assert "Warning" not in post(app, subscription, **to).headers


def test_only_a_client_with_the_right_sees_positions(server, app, new_client, service, new_receiver, vehicle):
    plain, entitled = new_receiver(), new_receiver()
    app.subscribe(service, plain.uri)
    new_client("app", "--positions").subscribe(service, entitled.uri)
    time = from_now(-5)

    vehicle.uplink(service, "before any fix")
    vehicle.do("position", lat=1.5, lon=2.5, speed=-1, heading=90, time=time)
    vehicle.uplink(service, "placed")

    position = {"lat": 1.5, "lon": 2.5, "heading": 90, "time": time[:23].removesuffix(".000") + "Z"}
    assert [body.get("position") for body in entitled.wait_for(2)] == [None, position]
    assert len(plain.wait_for(2)) == 2
    assert "position" not in json.dumps([request.body for request in all_requests(server, plain)])


class TestWithdrawal:
    @pytest.mark.parametrize("ending", ["deleted", "revoked", "unsubscribed"])
    def test_it_reaches_all_who_got_the_downlink_and_nobody_else(
        self, app, subscription, operator, new_car, new_vehicle, assert_no_downlink, ending
    ):
        stays, leaves, away, slow, refuses = (new_car().move(*INSIDE) for _ in range(5))
        released, never = new_vehicle().move(*INSIDE), new_car().move(*OUTSIDE)
        uri = app.send(subscription, "ice", geoId=CIRCLE, duration=from_now(600))
        [downlink, *_] = [each.receive() for each in (stays, leaves, away, released)]
        slow.receive(ack=False)
        refuses.send("error", id=refuses.receive(ack=False)["id"])
        acknowledged(app, uri, 4)
        assert downlink["expires"] == app.http.get(uri).json()["duration"]
        leaves.move(*OUTSIDE)
        away.close()

        if ending == "revoked":
            [row] = app.server.rows("devices.Delivery", "pk", uid=uri.rsplit("/", 1)[1])
            operator.act("message_delivery.DownlinkMessageDelivery", "revoke", row["pk"])
        else:
            assert app.http.delete(uri if ending == "deleted" else subscription).status_code == 204

        for each in (stays, leaves, slow):
            assert is_withdrawal_of(downlink, each.receive())
        back = new_car(away.ue_id)
        assert is_withdrawal_of(downlink, back.receive())
        assert_no_downlink(stays, leaves, back, slow, refuses, released, never.move(*INSIDE))

    def test_only_a_downlink_with_a_duration_is_withdrawn(
        self, app, subscription, new_car, assert_no_downlink
    ):
        car = new_car()
        uris = [
            app.send(subscription, "ice", ueId=car.ue_id, **more) for more in ({}, {"duration": from_now(60)})
        ]
        plain, timed = car.receive(), car.receive()
        acknowledged(app, uris[1], 1)

        for uri in (*uris, subscription):
            app.http.delete(uri)

        assert "expires" not in plain
        assert is_withdrawal_of(timed, car.receive())
        resource = subscription.rsplit("/", 1)[1]
        app.server.wait_for("message_delivery.PendingWithdrawal", resource=resource, counts=[1, 0])
        assert_no_downlink(car)


@pytest.mark.own_server
class TestRestart:
    def test_withdrawal_and_circle_outlast_kill_9(self, server, app, subscription, new_car):
        first = new_car().move(*INSIDE)
        ended, _ = (
            app.send(subscription, text, geoId=CIRCLE, duration=from_now(600)) for text in ("ice", "fog")
        )
        ice, _ = first.receive(), first.receive()
        first.round_trip().close()
        acknowledged(app, ended, 1)
        app.http.delete(ended)

        server.kill()
        server.start()

        assert new_car().move(*INSIDE).texts() == ["fog"]
        assert is_withdrawal_of(ice, new_car(first.ue_id).receive())
