"""Connections to PostgreSQL and Redis that stay open and carry nothing. `make chaos` measures the times."""

from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from tests.support.parties import b64
from tests.support.relay import Relay
from tests.support.server import PRODUCTION, Server
from tests.support.services import Redis
from tests.support.waiting import eventually

pytestmark = pytest.mark.skipif(not PRODUCTION, reason="Needs PostgreSQL and Redis")


@pytest.fixture(scope="module")
def server(tmp_path_factory, template):
    with ExitStack() as stack:
        server = Server(tmp_path_factory.mktemp("silence"), template=template, VAE_LINK_REPEAT=600)
        server.redis = stack.enter_context(closing(Redis()))
        server.relays = SimpleNamespace(
            postgres=stack.enter_context(closing(Relay(server.environment["DATABASE_URL"]))),
            redis=stack.enter_context(closing(Relay(server.redis.url))),
        )
        server.environment |= {
            "DATABASE_URL": server.relays.postgres.url,
            "REDIS_URL": server.relays.redis.url,
        }
        yield stack.enter_context(closing(server)).start()


@pytest.fixture
def post(app, subscription, vehicle):
    def post(text):
        body = {"ueId": vehicle.ue_id, "payload": b64(text), "receptionRepReq": False}
        return app.http.post(f"{subscription}/message-deliveries", json=body).status_code

    return post


def test_silent_database_gets_answers_and_then_work_goes_on(server, post, service, callback, vehicle):
    with server.relays.postgres.silence():
        assert post("lost") == 503
        assert vehicle.uplink(service, "lost")["problem"]["status"] == 503

    eventually(lambda: post("down") == 201)
    assert vehicle.texts() == ["down"]
    eventually(lambda: vehicle.uplink(service, "up")["type"] == "ack")
    assert callback.texts(1) == ["up"]


def test_messages_flow_while_redis_is_silent_and_it_is_used_again_afterwards(
    server, post, service, callback, vehicle
):
    with server.relays.redis.silence():
        assert vehicle.uplink(service, "up")["type"] == "ack"
        assert post("down") == 201
        assert (callback.texts(1), vehicle.texts()) == (["up"], ["down"])
        assert server.get("/readyz").status_code == 503
        eventually(lambda: "the worker looks for work itself" in server.log.read_text())
        eventually(lambda: "Wake-ups are interrupted, so the link polls" in server.log.read_text())

    eventually(lambda: "Tasks come from beat again" in server.log.read_text())
    eventually(lambda: server.get("/readyz").status_code == 200)  # Each process finds Redis again by itself.


def test_redis_that_has_become_a_replica_is_not_ready(server, service, callback, subscription, vehicle):
    logged = len(server.log.read_text())
    with server.redis.read_only():
        assert server.get("/readyz").status_code == 503
        eventually(lambda: "the worker looks for work itself" in server.log.read_text()[logged:])
        vehicle.uplink(service, "up")
        assert callback.texts(1) == ["up"]

    eventually(lambda: "Tasks come from beat again" in server.log.read_text()[logged:])
    assert "Traceback" not in server.log.read_text()
