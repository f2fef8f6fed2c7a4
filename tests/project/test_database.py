import io
import socket
import sqlite3
import threading
from contextlib import closing, contextmanager, suppress
from urllib.parse import urlsplit

import pytest
from django.core.management import call_command

from tests.support.server import PRODUCTION, Server


def test_migrations_match_the_models(db, settings):
    settings.MIGRATION_MODULES = {}  # --nomigrations hides them, and then nothing could differ.
    output = io.StringIO()

    call_command("makemigrations", "--dry-run", stdout=output)

    assert output.getvalue() == "No changes detected\n"


class Relay:
    """Stands between the server and PostgreSQL, so that an outage touches nobody else."""

    def __init__(self, url):
        parts = urlsplit(url)
        self.target = (parts.hostname, parts.port or 5432)
        self.listener = socket.create_server(("127.0.0.1", 0))
        user = parts.netloc.rpartition("@")[0]
        self.url = parts._replace(netloc=f"{user}@127.0.0.1:{self.listener.getsockname()[1]}").geturl()
        self.sockets = []
        self.down = False
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            near, _ = self.listener.accept()
            if self.down:
                near.close()
                continue
            far = socket.create_connection(self.target)
            self.sockets += [near, far]
            for pair in ((near, far), (far, near)):
                threading.Thread(target=self.copy, args=pair, daemon=True).start()

    def copy(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def outage(self):
        self.down = True
        for each in self.sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        yield
        self.down = False


@pytest.fixture
def server(tmp_path, template):
    with closing(Server(tmp_path, template=template)) as server:
        if PRODUCTION:
            relay = Relay(server.environment["DATABASE_URL"])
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
