"""The newest release carries traffic while the present code migrates, joins it and takes over."""

import asyncio
import subprocess
import sys
from itertools import product
from urllib.parse import urlsplit

import pytest

from tests.releases import sources
from tests.releases.recordings import RELEASES, read
from tests.releases.traffic import SETTINGS, Traffic
from tests.support.receiver import Receiver
from tests.support.relay import Relay
from tests.support.server import PRODUCTION, VAE, Process, Server

pytestmark = pytest.mark.skipif(not PRODUCTION, reason="Only production mode upgrades without downtime.")

OLD_CARS, NEW_CARS = ("old-1", "old-2"), ("new-1", "new-2")


class Release:
    """A release's own code, run with a server's settings."""

    def __init__(self, name, server):
        self.server, self.root = server, server.folder / name
        sources.extract(read(name, "release")["commit"], self.root)
        self.command = [sys.executable, str(self.root / "manage.py")]
        self.environment = server.environment | {"PYTHONPATH": str(self.root), "PYTHONPYCACHEPREFIX": ""}

    def start(self):
        def launch(command, **options):
            return subprocess.Popen([*self.command, *command[len(VAE) :]], **options)

        self.server.main = Process([], self.environment, self.server.log, launch)
        self.server.main.wait_until_ready()
        assert list(self.root.glob("apps/access/link/__pycache__/hub.*")), "It runs another copy's link"

    def add_client(self, role):
        path = self.server.folder / f"{role}.json"
        path.write_text(run([*self.command, "addclient", role, "--role", role, "--json"], self.environment))
        return path


def run(command, environment):
    done = subprocess.run(command, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


async def upgrade(server, traffic, proxy):
    """Takes the steps of docs/operators/releases.md. `proxy` stands before the old link."""
    async with traffic:
        await traffic.subscribe()
        for ue_id in OLD_CARS:
            await traffic.add_vehicle(ue_id, proxy.url)
        traffic.start()
        await traffic.flows()

        await asyncio.to_thread(run, [*VAE, "migrate"], server.environment)
        await traffic.flows()

        new_link = await asyncio.to_thread(server.start_more, "web,link,worker,beat")
        traffic.apis.append(f"http://127.0.0.1:{server.others[0].port}")
        for ue_id in NEW_CARS:
            await traffic.add_vehicle(ue_id, new_link)
        await traffic.flows(deaf=product(NEW_CARS, OLD_CARS))

        proxy.target = "127.0.0.1", urlsplit(new_link).port
        await traffic.drain(server.api)
        assert await asyncio.to_thread(server.main.stop) == 0
        await traffic.flows()


def test_nothing_is_refused_lost_or_doubled(tmp_path, closing):
    receiver, server = closing(Receiver()), closing(Server(tmp_path, **SETTINGS))
    release = Release(RELEASES[-1], server)
    release.start()
    traffic = Traffic(server.api, release.add_client("app"), release.add_client("device"), receiver)

    asyncio.run(upgrade(server, traffic, closing(Relay(server.link))))

    for process in (server.main, *server.others):
        assert "Traceback" not in process.log.read_text()
