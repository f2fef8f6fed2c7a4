"""Installations that share a Redis, and Redis users with too few rights."""

import subprocess
from contextlib import closing

import pytest
import redis

from apps.core.runtime.processes import pubsub
from tests.support.server import PRODUCTION, VAE, Server
from tests.support.services import Redis, Services
from tests.support.waiting import eventually

pytestmark = pytest.mark.skipif(not PRODUCTION, reason="Needs PostgreSQL and Redis")
RIGHTS = "~{0}* &{0}* +@all -@dangerous"


@pytest.fixture(scope="module")
def own_redis():
    with closing(Redis()) as own, redis.Redis.from_url(own.url, decode_responses=True) as own.client:
        yield own


def allow(own_redis, rights):
    """Returns the URL of a user with just these rights."""
    own_redis.client.execute_command("ACL SETUSER vae reset on >secret", *rights.split())
    return own_redis.url.replace("//", "//vae:secret@")


@pytest.fixture(scope="class")
def server(tmp_path_factory, template, own_redis):
    """Its Redis user has the documented rights."""
    with closing(Server(tmp_path_factory.mktemp("shared-redis"), template=template)) as server:
        server.rights = RIGHTS.format(f"vae:{server.database}:")
        server.environment["REDIS_URL"] = allow(own_redis, server.rights)
        yield server.start()


class TestServer:
    def test_namesake_shares_no_channel_and_no_queue(self, server, own_redis, app, subscription, vehicle):
        def prefix(**changed):
            code = "from apps.core.runtime.processes.installation import prefixes; print(*prefixes())"
            command = [*VAE, "shell", "--no-imports", "-c", code]
            return subprocess.check_output(command, env=server.environment | changed, text=True).strip()

        app.send(subscription, "down", ueId=vehicle.ue_id)
        assert vehicle.texts() == ["down"]
        with closing(Services()) as other:
            other._sql(f"CREATE DATABASE {server.database}")
            hosts = f"127.0.0.1:{other.port}"
            namesake = prefix(DATABASE_URL=f"postgresql://vae@{hosts}/{server.database}")
            # A read-only host is passed over, and another way to one database makes no other installation.
            other.set_read_only(True)
            login, _, place = server.environment["DATABASE_URL"].rpartition("@")
            injected = {
                f"{name}_PORT": "tcp://127.0.0.1:1" for name in ("VAE", "VAE_LINK", "REDIS", "DATABASE")
            }
            own = prefix(DATABASE_URL=f"{login}@{hosts},{place}", **injected)

        channels = eventually(own_redis.client.pubsub_channels)
        keys = eventually(lambda: own_redis.client.keys("*kombu*"))
        assert own != namesake
        assert all(name.startswith(own) for name in channels + keys if not name.endswith(":probe"))

    def test_lost_channel_rights_are_not_ready_and_say_why(self, server, own_redis):
        allow(own_redis, f"{server.rights} resetchannels")
        eventually(lambda: server.get("/readyz").status_code == 503)
        eventually(lambda: server.get("/readyz") and f"Give it {server.rights}" in server.log.read_text())

        allow(own_redis, server.rights)
        eventually(lambda: server.get("/readyz").status_code == 200)


@pytest.mark.parametrize("less", ["", "resetchannels", "resetkeys", "-publish", "-subscribe", "-@blocking"])
def test_each_missing_right_is_trouble(settings, own_redis, monkeypatch, less):
    url = allow(own_redis, f"{RIGHTS.format(settings.REDIS_PREFIX)} {less}")
    with redis.Redis.from_url(url) as client:
        monkeypatch.setattr(pubsub, "_client", lambda: client)

        trouble = pubsub.trouble()

    assert "lacks a right" in trouble if less else trouble is None
