import pytest

from tests.support.markers import all_requests
from tests.support.parties import b64, unique

MUNICH = (48.1635, 11.5644)
MUNICH_TILE = "qk:1202300022131001"


def test_notification_names_subscription_vehicle_and_service(service, callback, subscription, vehicle):
    assert vehicle.uplink(service, bytes(range(256))) == {"type": "ack", "id": "2"}

    assert callback.wait_for(1) == [
        {
            "resourceUri": subscription,
            "ueId": vehicle.ue_id,
            "serviceId": service,
            "payload": b64(bytes(range(256))),
        }
    ]


def test_every_matching_subscription_gets_it(server, app, new_client, service, callback, vehicle):
    named = unique("tunnel")
    vehicle.move(*MUNICH).do("subscribe", geoId=named)
    matching = {
        app.subscribe(service, callback.uri, geoId=geo_id)
        for geo_id in ("qk:1", MUNICH_TILE[:12], MUNICH_TILE, named)
    }
    matching.add(new_client("app").subscribe(service, callback.uri))
    for geo_id in ("qk:0", MUNICH_TILE[:11] + "3", "qk:", "q", "elsewhere"):
        app.subscribe(service, callback.uri, geoId=geo_id)
    app.subscribe(unique("service"), callback.uri)

    vehicle.uplink(service, "here")

    assert sorted(each.body["resourceUri"] for each in all_requests(server, callback)) == sorted(matching)


def test_position_at_the_time_of_sending_decides(app, service, callback, vehicle):
    app.subscribe(service, callback.uri, geoId=MUNICH_TILE)

    for number, (lat, lon) in enumerate([(1, 1), MUNICH, (1, 1), MUNICH]):
        vehicle.send("position", lat=lat, lon=lon)
        vehicle.send("uplink", id=f"u{number}", serviceId=service, payload=b64(number))

    assert [vehicle.read()["type"] for _ in range(4)] == ["error", "ack", "error", "ack"]
    assert callback.texts(2) == ["1", "3"]


def test_message_may_name_its_own_area(app, service, callback, vehicle):
    app.subscribe(service, callback.uri, geoId="tile-12")

    assert vehicle.uplink(service, "named", geoId="tile-12")["type"] == "ack"
    assert vehicle.uplink(service, "unnamed")["type"] == "error"
    assert callback.wait_for(1)[0]["geoId"] == "tile-12"


def test_vehicle_learns_that_nobody_subscribed(service, vehicle):
    problem = vehicle.uplink(service, "anyone?")["problem"]

    assert (problem["status"], problem["cause"]) == (404, "SUBSCRIPTION_NOT_FOUND")
    assert service in problem["detail"]


def test_vehicle_may_send_only_its_clients_services(new_client, connect, service, subscription):
    vehicle = connect(token=new_client("device", "--services", "36").token).register("36")

    assert vehicle.uplink(service, "not mine")["problem"]["status"] == 403


def test_subscription_stops_when_its_client_loses_the_service(app, operator, service, subscription, vehicle):
    operator.post(f"clients/client/{app.pk}/change/", name=app.name, role="app", services="another")

    assert vehicle.uplink(service, "private")["problem"]["status"] == 404


@pytest.mark.parametrize(("size", "answer"), [(65536, "ack"), (65537, "error")])
def test_payload_is_limited_to_64_kib(service, subscription, vehicle, size, answer):
    assert vehicle.uplink(service, bytes(size))["type"] == answer


def test_flood_from_several_vehicles_arrives_whole_and_in_order(service, callback, subscription, new_vehicle):
    vehicles = [new_vehicle(max_queue=None) for _ in range(4)]

    for number in range(600):
        for vehicle in vehicles:
            vehicle.send("uplink", serviceId=service, payload=b64(number))

    callback.wait_for(2400)
    for vehicle in vehicles:
        own = [request.text for request in callback.requests if request.body["ueId"] == vehicle.ue_id]
        assert own == [str(number) for number in range(600)]
