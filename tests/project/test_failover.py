"""PostgreSQL fails over, turns read-only or loses its last rows, under a running server."""

from contextlib import closing

import psycopg
import pytest

from tests.support.parties import b64, unique
from tests.support.server import PRODUCTION, Server
from tests.support.services import Services
from tests.support.waiting import eventually

pytestmark = pytest.mark.skipif(not PRODUCTION, reason="Needs PostgreSQL and Redis")


@pytest.fixture(scope="module")
def services():
    with closing(Services()) as services:
        yield services


@pytest.fixture(scope="module")
def server(services, tmp_path_factory):
    folder = tmp_path_factory.mktemp("failover")
    with closing(Server(folder, services=services.urls, VAE_LINK_REPEAT=600)) as server:
        yield server.start()


@pytest.fixture
def post(app, subscription):
    def post(text, ue_id):
        body = {"ueId": ue_id, "payload": b64(text), "receptionRepReq": False}
        return app.http.post(f"{subscription}/message-deliveries", json=body)

    return post


def accepted(request):
    def attempt():
        status = request().status_code
        assert status in (201, 503)
        return status == 201

    eventually(attempt)


def lose_deliveries(post, vehicle):
    """More than the 32 ids that PostgreSQL logs ahead. Returns the ids of their frames."""
    for number in range(40):
        assert post(number, vehicle.ue_id).status_code == 201
    return {vehicle.receive()["id"] for _ in range(40)}


def test_standby_that_lacks_the_last_rows_takes_over(
    server, services, post, service, callback, new_vehicle, new_xml_vehicle
):
    early, over_http = new_vehicle(), new_xml_vehicle()
    services.add_standby(synchronous=False)
    late = new_vehicle()
    used = lose_deliveries(post, early)

    services.fail_over()
    assert {post("refused", early.ue_id).status_code for _ in range(20)} == {503}
    services.promote()

    for vehicle in (early, late, over_http):
        accepted(lambda ue_id=vehicle.ue_id: post("after", ue_id))
    for vehicle in (early, late):
        frame = vehicle.receive()
        assert (frame["payload"], frame["id"] in used) == (b64("after"), False)
    assert over_http.texts() == ["after"]
    server.wait_for("devices.Device", ue_id=late.ue_id, link__gt="")
    eventually(lambda: late.uplink(service, "up")["type"] == "ack")
    assert callback.texts(1) == ["up"]


def test_ids_that_go_back_on_a_running_server_are_read_again(
    server, app, operator, post, subscription, vehicle
):
    accepted(lambda: post("kept", vehicle.ue_id))
    kept = int(vehicle.receive()["id"].removeprefix("d-"))
    lose_deliveries(post, vehicle)
    operator.set_group(unique("g"), [unique("car") for _ in range(20)])
    change = server.rows("runtime.Change", "pk")[-20]
    vehicle.move(1, 2)  # Its answer comes after the acknowledgements are stored.
    accepted(lambda: post("marker", vehicle.ue_id))
    assert vehicle.receive(ack=False)["payload"] == b64("marker")

    with psycopg.connect(server.environment["DATABASE_URL"]) as database:
        database.execute("DELETE FROM devices_receipt WHERE delivery_id > %s", [kept])
        for table, last in (("devices_delivery", kept), ("runtime_change", change["pk"])):
            database.execute(f"DELETE FROM {table} WHERE id > %s", [last])
            database.execute(f"SELECT setval('{table}_id_seq', %s)", [last])

    app.send(subscription, "to the group", groupId=operator.set_group(unique("g"), [vehicle.ue_id]))
    app.send(subscription, "to itself", ueId=vehicle.ue_id)
    assert vehicle.texts(2) == ["to the group", "to itself"]


def test_read_only_server_is_503_until_it_takes_writes_again(
    server, services, operator, post, service, callback, vehicle
):
    logged = len(server.log.read_text())
    services.set_read_only(True)
    try:
        eventually(lambda: post("refused", "nobody").status_code != 201)
        assert {post("refused", vehicle.ue_id).status_code for _ in range(20)} == {503}
        eventually(lambda: vehicle.ask("position", lat=1, lon=2)["type"] == "error")
        assert vehicle.uplink(service, "refused")["problem"]["status"] == 503
        assert server.get("/readyz").status_code == 503
        assert "Traceback" not in server.log.read_text()[logged:]
        assert operator.http.get("/admin/").status_code == 503
    finally:
        services.set_read_only(False)

    accepted(lambda: post("down", vehicle.ue_id))
    assert vehicle.texts() == ["down"]
    assert vehicle.uplink(service, "up")["type"] == "ack"
    assert callback.texts(1) == ["up"]
