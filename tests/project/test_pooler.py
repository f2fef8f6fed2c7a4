"""The main job, through PgBouncer in transaction mode and to a receiver that speaks only HTTP/2."""

import base64
import json
import subprocess
from contextlib import closing

import pytest

from tests.support.http2_receiver import Http2Receiver
from tests.support.parties import b64
from tests.support.server import PRODUCTION, VAE, Server
from tests.support.services import PgBouncer
from tests.support.shared import shared_file

pytestmark = pytest.mark.skipif(not PRODUCTION, reason="Needs PostgreSQL and Redis")


@pytest.fixture
def server(tmp_path):
    """It starts on an empty database, together with a command that would set it up too."""
    server = Server(tmp_path)
    with closing(PgBouncer(server.environment["DATABASE_URL"])) as pooler, closing(server):
        server.environment["DATABASE_URL"] = pooler.url
        command = [
            *VAE,
            "shell",
            "--no-imports",
            "-c",
            "from apps.core.runtime import schema; schema.migrate()",
        ]
        with subprocess.Popen(command, env=server.environment) as rival:
            server.start()
        assert rival.returncode == 0
        yield server
    assert "Traceback" not in server.log.read_text()


def test_recorded_messages_arrive_and_a_downlink_returns(server, app, service, new_vehicle, closing):
    records = [json.loads(line) for line in shared_file("data/ode-bsm.jsonl").read_text().splitlines()]
    server.vae("importareas", shared_file("data/us-CO-2.geojson"), "--id", "CO-2")
    receiver = closing(Http2Receiver())
    subscription = app.subscribe(service, receiver.uri, geoId="CO-2")
    vehicles = {name: new_vehicle(name) for name in {record["vehicle"] for record in records}}

    for record in records:
        vehicle = vehicles[record["vehicle"]]
        vehicle.send("position", lat=record["lat"], lon=record["lon"])
        vehicle.do("uplink", serviceId=service, payload=b64(bytes.fromhex(record["uper_hex"])))

    received = receiver.wait_for(222)
    for name in vehicles:
        sent = [record["uper_hex"].lower() for record in records if record["vehicle"] == name]
        assert [base64.b64decode(body["payload"]).hex() for body in received if body["ueId"] == name] == sent
    app.send(subscription, "ice ahead", geoId="CO-2")
    assert [vehicle.texts() for vehicle in vehicles.values()] == [["ice ahead"]] * 2
    assert receiver.wait_for(223)[222:] == ["SUCCESS"]
