import pytest

from tests.support.contract import params
from tests.support.markers import all_requests
from tests.support.parties import SUBSCRIPTIONS
from tests.support.waiting import eventually


def test_client_may_claim_only_its_identities(new_client, service, callback):
    app = new_client("app", "--ids", "maps-*", "--ids", "hazards")
    body = {"serviceId": service, "notifUri": callback.uri}

    uri = app.create(SUBSCRIPTIONS, body | {"appSerId": "maps-eu"})
    refused = [
        app.http.post(SUBSCRIPTIONS, json=body | {"appSerId": "Maps-eu"}),
        app.http.put(uri, json=body | {"appSerId": "hazards-2"}),
    ]

    assert [(response.status_code, params(response)) for response in refused] == [(403, ["/appSerId"])] * 2
    assert app.http.get(uri).json()["appSerId"] == "maps-eu"


@pytest.mark.parametrize("identifier", ["", "x" * 257, "a\0b"])
def test_unusable_identifier_is_400(app, callback, identifier):
    response = app.http.post(
        SUBSCRIPTIONS, json={"appSerId": "a", "serviceId": identifier, "notifUri": callback.uri}
    )

    assert (response.json()["cause"], params(response)) == ("MANDATORY_IE_INCORRECT", ["/serviceId"])


def test_longest_identifiers_fit_the_indexes(app, callback, connect):
    service, geo_id, ue_id = (
        "".join(chr(0x10000 + (n * 7919 + k) % 60000) for n in range(256)) for k in range(3)
    )
    subscription = app.subscribe(service, callback.uri, geoId=geo_id)
    vehicle = connect(ue_id).register(service)
    vehicle.do("subscribe", geoId=geo_id)

    app.send(subscription, "fits", ueId=ue_id)

    assert vehicle.texts() == ["fits"]
    assert callback.wait_for(1) == ["SUCCESS"]


def test_put_replaces_the_subscription_and_keeps_its_features(app, service, callback, new_receiver, vehicle):
    uri = app.subscribe("old", callback.uri, geoId="elsewhere", suppFeat="1")
    second = new_receiver()
    body = {"appSerId": "as-2", "serviceId": service, "notifUri": second.uri, "requestTestNotification": True}

    assert app.http.put(uri, json=body).json() == app.http.get(uri).json() == body | {"suppFeat": "1"}

    assert second.wait_for(1) == [{"subscription": uri}]
    vehicle.uplink(service, "hello")
    assert second.wait_for(2)[1]["ueId"] == vehicle.ue_id
    assert callback.requests == []


def test_patch_changes_and_removes_the_area(app, service, subscription, vehicle):
    before = app.http.get(subscription).json()

    assert app.patch(subscription, {"geoId": "far", "appSerId": "ignored"}).json() == before | {
        "geoId": "far"
    }
    assert vehicle.uplink(service, "outside")["type"] == "error"

    assert app.patch(subscription, {"geoId": None}).json() == app.patch(subscription, {}).json() == before
    assert vehicle.uplink(service, "anywhere")["type"] == "ack"


def test_patch_sends_no_second_test_notification(server, app, service, callback):
    uri = app.subscribe(service, callback.uri, suppFeat="1", requestTestNotification=True)
    callback.wait_for(1)

    assert app.patch(uri, {"geoId": "north"}).json()["requestTestNotification"] is True

    assert len(all_requests(server, callback)) == 1


def test_bad_update_changes_nothing(app, new_client, subscription):
    before = app.http.get(subscription).json()
    other = new_client("app")

    plain_json = app.http.patch(subscription, json={"geoId": "x"})

    assert (plain_json.status_code, plain_json.headers["accept-patch"]) == (
        415,
        "application/merge-patch+json",
    )
    assert params(app.patch(subscription, {"geoId": "x", "notifUri": None})) == ["/notifUri"]
    assert params(app.http.put(subscription, json={"appSerId": "x", "serviceId": "y"})) == ["/notifUri"]
    assert other.patch(subscription, {"geoId": "x"}).status_code == 404
    assert other.http.put(subscription, json=before).status_code == 404
    assert app.http.get(subscription).json() == before


def test_waiting_notifications_follow_a_new_notif_uri(
    app, service, callback, subscription, new_receiver, vehicle
):
    callback.answer = lambda request: 503
    for number in range(5):
        vehicle.uplink(service, number)
    eventually(lambda: callback.requests)
    moved = new_receiver()

    app.patch(subscription, {"notifUri": moved.uri})

    assert moved.texts(5) == list("01234")


def test_next_downlink_follows_a_change_or_the_end_of_its_subscription(app, subscription, vehicle):
    app.send(subscription, "before", ueId=vehicle.ue_id)
    app.patch(subscription, {"geoId": "tunnel"})
    vehicle.do("subscribe", geoId="tunnel")
    app.send(subscription, "after", ueId=vehicle.ue_id)
    assert [vehicle.receive().get("geoId") for _ in "ab"] == [None, "tunnel"]

    app.http.delete(subscription)

    assert (
        app.http.post(f"{subscription}/message-deliveries", json={"ueId": "a", "payload": ""}).status_code
        == 404
    )
