"""The servers that a benchmark runs against, and what they cost."""

import asyncio
import base64
import contextlib
import os
import re
import resource
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlencode, urlsplit

from benchmarks import load
from tests.support.parties import OAuthClient
from tests.support.server import VAE, Server, clean_environment, free_port
from tests.support.services import Services
from tests.support.shared import ROOT
from tests.support.waiting import eventually

T = TypeVar("T")
GONE = (FileNotFoundError, ProcessLookupError)  # A process or thread that has just ended.
PAYLOAD = base64.b64encode(secrets.token_bytes(300)).decode()


def allow_many_sockets() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def family(pid: int) -> list[int]:
    children = []
    with contextlib.suppress(*GONE):
        for task in Path(f"/proc/{pid}/task").iterdir():
            with contextlib.suppress(*GONE):
                children += map(int, (task / "children").read_text().split())
    return [pid, *(member for child in children for member in family(child))]


def cpu_seconds(pid: int) -> float:
    """Of a process and all under it, those that have ended too."""
    ticks = 0
    for member in family(pid):
        with contextlib.suppress(*GONE):
            ticks += sum(map(int, Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split()[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def megabytes(pid: int, measure: str, file: str = "status") -> float:
    return int(re.findall(rf"{measure}:\s+(\d+)", Path(f"/proc/{pid}/{file}").read_text())[0]) * 1024 / 1e6


def percentile(values: list[float], share: float) -> float:
    return sorted(values)[min(int(len(values) * share), len(values) - 1)]


async def in_batches(jobs: Iterable[Awaitable[T]], size: int = 250) -> list[T]:
    results: list[T] = []
    jobs = iter(jobs)
    while batch := list(islice(jobs, size)):
        results += await asyncio.gather(*batch)
    return results


async def until(condition: Any, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("Messages are missing.")
        await asyncio.sleep(0.02)


@contextlib.contextmanager
def migrated(services: Services | None) -> Iterator[Server]:
    """An empty database for servers to copy, which is quicker than migrating each."""
    urls = services.urls if services else {}
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Server(folder, services=urls)) as server:
        subprocess.run([*VAE, "migrate"], env=server.environment, check=True, capture_output=True)
        yield server


class Stage:
    """Our server with all four roles and default settings, in one of the two modes."""

    def __init__(
        self,
        services: Services | None,
        receiver: load.Receiver,
        migrated: Server | None = None,
        **settings: Any,
    ) -> None:
        self.services, self.receiver = services, receiver
        self.folder = tempfile.TemporaryDirectory()
        urls = services.urls if services else {}
        self.server = Server(self.folder.name, template=migrated, services=urls, **settings)
        self.server.launch = subprocess.Popen  # As an operator starts it, which its memory depends on.
        self.server.start()
        self.port, self.link_port = self.server.port, self.server.link_port
        self.app, self.fleet = OAuthClient(self.server, "app"), OAuthClient(self.server, "device")
        self.token_form = self.form_for(self.app)

    @staticmethod
    def form_for(client: OAuthClient) -> bytes:
        return urlencode({"grant_type": "client_credentials"} | client.credentials).encode()

    def subscribe(self, service: str, path: str = "/notify", **more: str) -> str:
        """Returns the path that its deliveries are posted to."""
        uri = self.app.subscribe(service, self.receiver.root + path, **more)
        return f"{urlsplit(uri).path}/message-deliveries"

    def vehicle(self, ue_id: str, service: str, *more: dict[str, Any]) -> Awaitable[load.Vehicle]:
        return load.Vehicle(ue_id).register(self.link_port, self.fleet.token, service, *more)

    def run(self, module: str, *arguments: object) -> None:
        """A function of ours, in a process with the server's settings."""
        code = f"from {module} import main; main(*{arguments!r})"
        subprocess.run([*VAE, "shell", "--no-imports", "-c", code], env=self.server.environment, check=True)

    def database_pids(self) -> list[int]:
        if not self.services:
            return []
        return [int((self.services.folder / "data/postmaster.pid").read_text().split()[0])]

    def cpu_seconds(self) -> float:
        """The server's and PostgreSQL's, without the sessions of other servers that share it."""
        servers = [each.popen.pid for each in (self.server.main, *self.server.others)]
        used = sum(map(cpu_seconds, [*servers, *self.database_pids()]))
        for pid in (member for first in self.database_pids() for member in family(first)):
            with contextlib.suppress(*GONE):
                title = Path(f"/proc/{pid}/cmdline").read_text()
                if " vae_test_" in title and self.server.database not in title:
                    used -= cpu_seconds(pid)
        return used

    def close(self) -> None:
        self.server.close()
        log = self.server.log.read_text()
        self.folder.cleanup()
        if "Traceback" in log:
            sys.exit(log)


@contextlib.contextmanager
def process(*command: object, **options: Any) -> Iterator[None]:
    with subprocess.Popen([*map(str, command)], process_group=0, **options) as running:
        try:
            yield
        finally:
            os.killpg(running.pid, signal.SIGKILL)


@contextlib.contextmanager
def baseline(
    services: Services, receiver: load.Receiver, web_processes: int = 1
) -> Iterator[tuple[int, int]]:
    """With one link and one worker process. Yields the two ports."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        database = stack.enter_context(contextlib.closing(Server(folder, services=services.urls)))
        urls = {name: database.environment[name] for name in services.urls}
        options = {"env": clean_environment(**urls, NOTIF_URI=receiver.root, no_proxy="*"), "cwd": ROOT}
        command, ports = (
            [sys.executable, "-W", "ignore", "-m", "benchmarks.baseline"],
            (free_port(), free_port()),
        )
        subprocess.run([*command, "setup"], check=True, **options)
        for role in (["web", ports[0], web_processes], ["link", ports[1]], ["worker"]):
            stack.enter_context(process(*command, *role, **options))
        eventually(lambda: all(map(Server.listens, ports)))
        yield ports


@contextlib.contextmanager
def mosquitto() -> Iterator[int]:
    with tempfile.NamedTemporaryFile("w", suffix=".conf") as file:
        port = free_port()
        print(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true", file=file, flush=True)
        environment = os.environ | {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
        with process("mosquitto", "-c", file.name, env=environment, stderr=subprocess.DEVNULL):
            eventually(lambda: Server.listens(port))
            yield port
