import json

import pytest

from tests.support.contract import params
from tests.support.markers import all_requests
from tests.support.parties import b64, from_now, unique
from tests.support.waiting import ONE_STEP, SEVERAL_STEPS, eventually

MUNICH, MUNICH_TILE = (48.1635, 11.5644), "qk:120230002"
PARIS = (48.8566, 2.3522)


@pytest.fixture
def new_group(operator):
    return lambda *members, **options: operator.set_group(
        unique("group"), [getattr(member, "ue_id", member) for member in members], **options
    )


def test_vehicle_gets_it_and_the_sender_gets_success(
    server, app, service, callback, subscription, vehicle, new_vehicle, assert_no_downlink
):
    bystander = new_vehicle()
    delivery = app.send(subscription, "ice", ueId=vehicle.ue_id)

    frame = vehicle.receive(ack=False)
    assert frame == {"type": "downlink", "id": frame["id"], "serviceId": service, "payload": b64("ice")}
    assert_no_downlink(bystander)
    assert all_requests(server, callback) == []

    vehicle.send("ack", id=frame["id"])
    vehicle.send("ack", id=frame["id"])

    assert callback.wait_for(1) == ["SUCCESS"]
    assert callback.requests[0].headers["Link"] == f'<{delivery}>; rel="related"'
    vehicle.round_trip()
    app.http.delete(delivery)
    assert len(all_requests(server, callback)) == 1


@pytest.mark.parametrize("size", [0, 50, 40_000, 65_536])
def test_payload_of_any_allowed_size_arrives_unchanged(app, subscription, vehicle, size):
    payload = (bytes(range(256)) * 256)[:size]
    app.send(subscription, payload, ueId=vehicle.ue_id)

    assert vehicle.receive()["payload"] == b64(payload)


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"payload": "AQID"}, ["/ueId"]),
        ({"payload": "AQID", "ueId": "a", "groupId": "b"}, ["/ueId", "/groupId"]),
        *(({"payload": bad, "ueId": "a"}, ["/payload"]) for bad in ("AQI", "AQ ID", "AQID=", "-_-_", "é")),
        ({"payload": b64(bytes(65537)), "ueId": "a"}, ["/payload"]),
    ],
)
def test_bad_delivery_is_400(app, service, callback, body, named):
    subscription = app.subscribe(service, callback.uri, geoId="north")

    response = app.http.post(f"{subscription}/message-deliveries", json=body)

    assert (response.status_code, params(response)) == (400, named)


def test_delivery_exists_only_under_its_own_subscription(app, new_client, service, callback, subscription):
    delivery = app.send(subscription, "x", ueId="car-7")
    stranger = new_client("app").http.post(
        f"{subscription}/message-deliveries", json={"ueId": "a", "payload": ""}
    )

    assert stranger.status_code == 404
    assert (
        app.http.get(delivery.replace(subscription, app.subscribe(service, callback.uri))).status_code == 404
    )


def test_only_vehicles_registered_for_the_service_get_it(
    app, service, subscription, connect, assert_no_downlink
):
    vehicle = connect().register("other")
    app.send(subscription, "default service", ueId=vehicle.ue_id)
    app.send(subscription, "own service", ueId=vehicle.ue_id, serviceId="other")

    assert vehicle.texts() == ["own service"]
    vehicle.register(service)
    assert vehicle.texts() == ["default service"]
    app.send(subscription, "no longer", ueId=vehicle.ue_id, serviceId="other")
    assert_no_downlink(vehicle)


def test_backlog_and_live_traffic_arrive_in_order(app, callback, subscription, new_vehicle):
    ue_id = unique("car")
    for number in range(300):
        app.send(subscription, number, ueId=ue_id, receptionRepReq=False)

    vehicle = new_vehicle(ue_id)
    texts = []
    for number in range(300, 350):
        app.send(subscription, number, ueId=ue_id, receptionRepReq=False)
        texts += vehicle.texts(7)

    assert texts == [str(number) for number in range(350)]
    assert callback.requests == []


def test_unanswered_frame_comes_again_after_a_reconnect_and_an_answered_one_does_not(
    app, callback, subscription, vehicle, new_vehicle, assert_no_downlink
):
    for text in ("answered", "unanswered"):
        app.send(subscription, text, ueId=vehicle.ue_id)
    vehicle.receive()
    unanswered = vehicle.receive(ack=False)
    vehicle.close()

    again = new_vehicle(vehicle.ue_id)

    assert again.receive() == unanswered
    assert_no_downlink(again)
    assert callback.wait_for(2) == ["SUCCESS"] * 2


def test_refusal_is_reported_as_fail(
    server, app, callback, subscription, vehicle, new_vehicle, assert_no_downlink
):
    app.send(subscription, "x", ueId=vehicle.ue_id)

    vehicle.send("error", id=vehicle.receive(ack=False)["id"], problem={"status": 400, "detail": "bad ASN.1"})

    assert callback.wait_for(1) == ["FAIL"]
    [row] = server.rows("devices.Delivery", "reason", address=f"ue:{vehicle.ue_id}")
    assert "bad ASN.1" in row["reason"]
    assert_no_downlink(new_vehicle(vehicle.ue_id))


def test_another_vehicle_cannot_acknowledge_it(server, app, callback, subscription, vehicle, new_vehicle):
    app.send(subscription, "x", ueId=vehicle.ue_id)
    other = new_vehicle()

    other.send("ack", id=vehicle.receive(ack=False)["id"])

    other.round_trip()
    assert all_requests(server, callback) == []


def test_expiry_ends_the_hold_with_fail(app, callback, subscription, new_vehicle, assert_no_downlink):
    ue_id = unique("car")
    app.send(subscription, "stale", ueId=ue_id, duration=from_now(ONE_STEP))

    assert callback.wait_for(1) == ["FAIL"]
    assert_no_downlink(new_vehicle(ue_id))


@pytest.mark.parametrize("ended", ["delivery", "subscription"])
def test_deleting_ends_the_hold_with_fail(
    app, callback, subscription, new_vehicle, ended, assert_no_downlink
):
    ue_id = unique("car")
    delivery = app.send(subscription, "withdrawn", ueId=ue_id)

    app.http.delete(delivery if ended == "delivery" else subscription)

    assert_no_downlink(new_vehicle(ue_id))
    assert callback.wait_for(1) == ["FAIL"]
    assert app.http.get(delivery).status_code == 404


@pytest.mark.parametrize("ended", ["delivery", "subscription"])
def test_deleting_withdraws_what_is_queued_for_a_connected_vehicle(
    app, service, callback, subscription, vehicle, ended, assert_held_back
):
    for _ in range(64):  # Fills the window.
        app.send(subscription, "first", ueId=vehicle.ue_id, receptionRepReq=False)
    window = [vehicle.receive(ack=False) for _ in range(64)]
    second = app.subscribe(service, callback.uri)
    queued = app.send(second, "withdrawn", ueId=vehicle.ue_id)
    app.send(subscription, "last", ueId=vehicle.ue_id)

    app.http.delete(queued if ended == "delivery" else second)
    callback.wait_for(1)
    assert_held_back(vehicle)
    for frame in window:
        vehicle.send("ack", id=frame["id"])

    assert vehicle.texts() == ["last"]


def test_report_goes_to_the_deliverys_own_uri(app, callback, subscription, vehicle, new_receiver):
    own = new_receiver()
    app.send(subscription, "x", ueId=vehicle.ue_id, notifUri=own.uri)

    vehicle.receive()

    assert own.wait_for(1) == ["SUCCESS"]
    assert callback.requests == []


def test_release_16_client_gets_no_report(server, new_client, service, callback, vehicle):
    app = new_client("app", "--release16")
    app.send(app.subscribe(service, callback.uri), "x", ueId=vehicle.ue_id)

    vehicle.receive()

    eventually(lambda: server.rows("devices.Delivery", "pk", address=f"ue:{vehicle.ue_id}", result="SUCCESS"))
    assert server.rows("outbox.Notification", "pk", client=app.pk) == []


def test_area_reaches_those_inside_and_each_newcomer_once(
    app, callback, subscription, new_vehicle, assert_no_downlink
):
    inside, outside, subscriber = new_vehicle().move(*MUNICH), new_vehicle().move(*PARIS), new_vehicle()
    subscriber.do("subscribe", geoId=MUNICH_TILE)

    app.send(subscription, "ice", geoId=MUNICH_TILE)

    assert inside.receive()["geoId"] == subscriber.receive()["geoId"] == MUNICH_TILE
    assert_no_downlink(outside)
    assert outside.move(*MUNICH).texts() == new_vehicle().move(*MUNICH).texts() == ["ice"]
    assert_no_downlink(outside.move(*PARIS).move(*MUNICH))
    assert callback.wait_for(1) == ["SUCCESS"]


def test_vehicle_that_only_passes_through_gets_it(app, subscription, vehicle, new_vehicle):
    app.send(subscription, "ice", geoId=MUNICH_TILE)
    new_vehicle().move(*MUNICH).receive()

    for lat, lon in (PARIS, MUNICH, PARIS):
        vehicle.send("position", lat=lat, lon=lon)

    assert vehicle.texts() == ["ice"]


def test_one_refusal_does_not_fail_an_area(server, app, callback, subscription, new_vehicle):
    first = new_vehicle().move(*MUNICH)
    app.send(subscription, "ice", geoId=MUNICH_TILE)

    first.send("error", id=first.receive(ack=False)["id"])
    first.round_trip()
    assert all_requests(server, callback) == []
    new_vehicle().move(*MUNICH).receive()

    assert callback.wait_for(1) == ["SUCCESS"]


def test_subscriptions_area_narrows_a_delivery(app, service, callback, vehicle, assert_no_downlink):
    subscription = app.subscribe(service, callback.uri, geoId=MUNICH_TILE)
    vehicle.move(*PARIS)

    app.send(subscription, "once you are here", ueId=vehicle.ue_id)

    assert_no_downlink(vehicle)
    assert vehicle.move(*MUNICH).texts() == ["once you are here"]


def test_area_loaded_later_takes_in_connected_vehicles(server, app, subscription, vehicle, tmp_path):
    geo_id = unique("area")
    vehicle.move(-17.0, -179.5)
    app.send(subscription, "cyclone", geoId=geo_id)
    ring = [[178, -18], [-178, -18], [-178, -16], [178, -16], [178, -18]]
    (tmp_path / "fiji.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))

    server.vae("importareas", tmp_path / "fiji.json", "--id", geo_id)

    assert vehicle.texts() == ["cyclone"]


def test_group_succeeds_once_every_member_has_acknowledged(
    server, app, callback, subscription, new_group, new_vehicle, assert_no_downlink
):
    present, outsider, absent = new_vehicle(), new_vehicle(), unique("car")
    group = new_group(present, absent)

    app.send(subscription, "close up", groupId=group)

    assert present.receive()["groupId"] == group
    assert_no_downlink(outsider)
    present.round_trip()
    assert all_requests(server, callback) == []
    assert new_vehicle(absent).texts() == ["close up"]
    assert callback.wait_for(1) == ["SUCCESS"]


def test_group_does_not_wait_for_members_it_does_not_address(
    app, callback, subscription, new_group, new_vehicle, connect, assert_no_downlink
):
    inside, outside = new_vehicle().move(*MUNICH), new_vehicle().move(*PARIS)
    other_service = connect().register("other").move(*MUNICH)

    app.send(subscription, "ice", groupId=new_group(inside, outside, other_service), geoId=MUNICH_TILE)

    inside.receive()
    assert callback.wait_for(1) == ["SUCCESS"]
    assert_no_downlink(outside)
    assert_no_downlink(other_service, service="other")


def test_group_fails_with_a_silent_member_and_with_none(app, callback, subscription, new_group, vehicle):
    for group in (new_group(vehicle, unique("absent")), unique("unknown")):
        app.send(subscription, "x", groupId=group, duration=from_now(SEVERAL_STEPS))

    vehicle.receive()

    assert callback.wait_for(2) == ["FAIL", "FAIL"]


def test_group_follows_changes_of_membership(
    app, operator, subscription, new_group, new_vehicle, assert_no_downlink
):
    leaver, joiner = new_vehicle(), new_vehicle()
    group = new_group(leaver)
    app.send(subscription, "before", groupId=group)
    assert leaver.texts() == ["before"]

    operator.set_group(group, [joiner.ue_id])
    app.send(subscription, "after", groupId=group)

    assert joiner.texts(2) == ["before", "after"]
    assert_no_downlink(leaver)


def test_another_clients_group_cannot_be_reached(
    app, new_client, operator, subscription, vehicle, new_vehicle, assert_no_downlink
):
    group = unique("group")
    app.send(subscription, "sent before the group existed", groupId=group)

    operator.set_group(group, [vehicle.ue_id], client=new_client("app").pk)

    response = app.http.post(f"{subscription}/message-deliveries", json={"groupId": group, "payload": "AQID"})
    assert (response.status_code, params(response)) == (403, ["/groupId"])
    assert_no_downlink(vehicle)
