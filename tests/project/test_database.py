import io
import sqlite3
from contextlib import ExitStack, closing, contextmanager

import pytest
from django.core.management import call_command

from tests.support.relay import Relay
from tests.support.server import PRODUCTION, Server


def test_migrations_match_the_models(db, settings):
    settings.MIGRATION_MODULES = {}  # --nomigrations hides them, and then nothing could differ.
    output = io.StringIO()

    call_command("makemigrations", "--dry-run", stdout=output)

    assert output.getvalue() == "No changes detected\n"


@pytest.fixture
def server(tmp_path, template):
    with ExitStack() as relays, closing(Server(tmp_path, template=template)) as server:
        if PRODUCTION:
            relay = relays.enter_context(closing(Relay(server.environment["DATABASE_URL"])))
            server.environment["DATABASE_URL"], server.outage = relay.url, relay.outage
        else:
            server.outage = lambda: write_lock(tmp_path / "data" / "vae.sqlite3")
        yield server.start()


@contextmanager
def write_lock(path):
    with closing(sqlite3.connect(path, timeout=30)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


def test_outage_is_503_and_the_server_recovers_by_itself(
    server, app, service, callback, subscription, vehicle
):
    app.send(subscription, "before", ueId=vehicle.ue_id)
    frame = vehicle.receive(ack=False)

    with server.outage():
        vehicle.send("ack", id=frame["id"])
        response = app.http.post(f"{subscription}/message-deliveries", json={"ueId": "a", "payload": ""})
        assert (response.status_code, response.headers["retry-after"]) == (503, "2")
        assert vehicle.ask("dance")["problem"]["status"] == 400  # The link's event loop is not waiting.

    assert callback.wait_for(1) == ["SUCCESS"]
    app.send(subscription, "after", ueId=vehicle.ue_id)
    assert vehicle.texts() == ["after"]
    assert "Traceback" not in server.log.read_text()
