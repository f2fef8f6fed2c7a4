import contextlib
import json
import socket

import httpx
import pytest
from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from tests.support.parties import unique
from tests.support.waiting import ONE_STEP, eventually


def is_online(server, ue_id):
    return server.rows("devices.Device", "link", ue_id=ue_id)[0]["link"] != ""


def test_token_may_come_in_the_register_frame(connect, fleet, service):
    assert connect(token=None).ask("register", ueId=unique("car"), token=fleet.token)["type"] == "ack"


def test_wrong_or_missing_token_is_4401(connect):
    assert connect(token="wrong").close_code() == 4401

    anonymous = connect(token=None)
    assert anonymous.ask("register", ueId="car-7")["problem"]["status"] == 401
    assert anonymous.close_code() == 4401


def test_application_servers_token_or_a_foreign_ue_id_is_4403(connect, app, new_client):
    for token in (app.token, new_client("device", "--ids", "bus-*").token):
        vehicle = connect(token=token)
        assert vehicle.ask("register", ueId="car-7")["problem"]["status"] == 403
        assert vehicle.close_code() == 4403


def test_service_outside_the_clients_list_is_refused(connect, new_client):
    vehicle = connect(token=new_client("device", "--services", "36").token)

    problem = vehicle.ask("register", ueId=vehicle.ue_id, serviceIds=["36", "37"])["problem"]

    assert (problem["status"], problem["invalidParams"][0]["param"]) == (403, "/serviceIds/1")
    vehicle.register("36")


def test_nothing_works_before_register_and_silence_ends_the_connection(connect):
    vehicle = connect()

    assert vehicle.ask("position", lat=0, lon=0)["problem"]["status"] == 401
    assert vehicle.close_code() == 4401


def test_newer_connection_replaces_the_older_and_inherits_its_position(
    app, subscription, vehicle, new_vehicle
):
    vehicle.move(48.16, 11.56)

    newer = new_vehicle(vehicle.ue_id)

    assert vehicle.close_code() == 4409
    app.send(subscription, "x", geoId="qk:1202")
    assert newer.texts() == ["x"]


@pytest.mark.parametrize("how", ["endpoint", "revoke_tokens", "disable"])
def test_revocation_closes_open_connections(fleet, new_client, operator, connect, vehicle, how):
    other = connect(token=new_client("device").token).register()

    if how == "endpoint":
        fleet.oauth("revoke", token=fleet.token)
    else:
        operator.act("clients.Client", how, fleet.pk)

    assert vehicle.close_code() == connect().close_code() == 4401
    other.move(0, 0)


@pytest.mark.parametrize(
    ("frame", "named"),
    [
        ({"type": "dance"}, "/type"),
        ({}, "/type"),
        ({"type": "position", "lat": 91, "lon": 0}, "/lat"),
        ({"type": "position", "lat": "1", "lon": 0}, "/lat"),
        ({"type": "position", "lat": 1, "lon": True}, "/lon"),
        ({"type": "uplink", "serviceId": 37, "payload": "AQID"}, "/serviceId"),
        ({"type": "uplink", "serviceId": "37", "payload": "not base64"}, "/payload"),
        ({"type": "subscribe", "geoId": ""}, "/geoId"),
        ({"type": "register", "ueId": "another"}, "/ueId"),
        ({"type": "register", "ueId": "a", "serviceIds": "37"}, "/serviceIds"),
    ],
)
def test_bad_frame_gets_an_error_and_the_connection_stays(vehicle, frame, named):
    vehicle.socket.send(json.dumps(frame | {"id": "bad"}))

    answer = vehicle.read()

    assert (answer["type"], answer["id"]) == ("error", "bad")
    assert answer["problem"]["invalidParams"][0]["param"] == named
    vehicle.do("position", lat=0, lon=0, unknownField=[])


@pytest.mark.parametrize(
    "raw", ["", "{", "[]", "[" * 5000, '{"type":"position","id":5}', b"binary"], ids=lambda raw: repr(raw[:9])
)
def test_frame_without_a_readable_id_gets_an_error_too(vehicle, raw):
    vehicle.socket.send(raw)

    assert vehicle.read()["problem"]["status"] == 400
    vehicle.move(0, 0)


def test_frame_over_the_limit_ends_the_connection(vehicle):
    with contextlib.suppress(Exception):
        vehicle.socket.send(" " * (1024 * 1024 + 1))

    assert vehicle.close_code() in (1009, 1006)


def test_subscribed_area_lasts_until_it_is_unsubscribed(
    app, subscription, vehicle, new_vehicle, assert_no_downlink
):
    vehicle.do("subscribe", geoId="tunnel")
    vehicle.close()
    again = new_vehicle(vehicle.ue_id)
    app.send(subscription, "still subscribed", geoId="tunnel")
    assert again.texts() == ["still subscribed"]

    again.do("unsubscribe", geoId="tunnel")
    app.send(subscription, "no longer", geoId="tunnel")

    assert_no_downlink(again)


def test_presence_and_position_reach_the_database(server, vehicle):
    vehicle.send("position", lat=1.5, lon=2.5, speed=3, heading=4)

    stored = eventually(lambda: server.rows("devices.Device", "lon", "speed", ue_id=vehicle.ue_id, lat=1.5))

    assert stored == [{"lon": 2.5, "speed": 3}]
    assert is_online(server, vehicle.ue_id)
    vehicle.close()
    eventually(lambda: not is_online(server, vehicle.ue_id))


def test_plain_http_on_the_link_port_is_told_where_to_go(server):
    root = server.link.replace("ws", "http", 1)

    assert httpx.get(f"{root}/link/v1", trust_env=False).json()["status"] == 426
    assert server.api in httpx.get(f"{root}/oauth2/token", trust_env=False).json()["detail"]


@pytest.fixture
def deaf_vehicle(server, fleet, service, closing):
    """Registers, and then reads nothing, pings included."""
    ue_id = unique("car")
    raw = closing(socket.socket())
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    raw.connect(("127.0.0.1", server.link_port))
    protocol = ClientProtocol(parse_uri(f"{server.link}/link/v1"))
    protocol.send_request(protocol.connect())
    raw.sendall(b"".join(protocol.data_to_send()))
    protocol.receive_data(raw.recv(4096))
    register = {"type": "register", "id": "1", "ueId": ue_id, "serviceIds": [service], "token": fleet.token}
    protocol.send_text(json.dumps(register).encode())
    raw.sendall(b"".join(protocol.data_to_send()))
    assert b'"ack"' in raw.recv(4096)
    return ue_id


@pytest.mark.any_mode
@pytest.mark.own_server(VAE_LINK_REPEAT=0.01, VAE_LINK_PING=600)
class TestQuickRepeats:
    def test_unanswered_frame_is_repeated_under_its_id(self, app, callback, subscription, vehicle):
        app.send(subscription, "x", ueId=vehicle.ue_id)

        assert vehicle.receive(ack=False) == vehicle.receive()
        assert callback.wait_for(1) == ["SUCCESS"]

    def test_slow_reader_is_dropped_and_catches_up(
        self, server, app, subscription, deaf_vehicle, new_vehicle
    ):
        texts = [str(number) * 65536 for number in range(10)]
        for text in texts:
            app.send(subscription, text, ueId=deaf_vehicle)

        eventually(lambda: not is_online(server, deaf_vehicle))

        again, received = new_vehicle(deaf_vehicle), {}
        while len(received) < 10:
            received[again.texts()[0]] = None
        assert list(received) == texts


@pytest.mark.any_mode
@pytest.mark.own_server(VAE_LINK_PING=ONE_STEP)
class TestQuickPings:
    def test_pings_find_a_dead_connection_and_spare_a_quiet_one(self, server, vehicle, deaf_vehicle):
        eventually(lambda: not is_online(server, deaf_vehicle))

        assert is_online(server, vehicle.ue_id)
        vehicle.move(0, 0)
