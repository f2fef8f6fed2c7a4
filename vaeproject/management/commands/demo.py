import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import uvloop
from django.conf import settings
from django.core.management import BaseCommand, CommandError

from apps.console.demo import city, traffic
from apps.console.demo.motorway import simulation, story
from vaeclient import VaeError

VAE = [sys.executable, "-m", "vaeproject"]
KEPT_SETTINGS = ("VAE_MAP_TILES", "VAE_MAP_CREDIT")


class Command(BaseCommand):
    help = "Runs the server on a scratch data folder, with simulated traffic. Nothing is kept."
    requires_system_checks: list[str] = []
    sumo: Path | None = None  # Its folder, with --sumo.

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--port", type=int, default=settings.VAE_PORT, help="web port (%(default)s)")
        parser.add_argument(
            "--link-port", type=int, default=settings.VAE_LINK_PORT, help="device link port (%(default)s)"
        )
        parser.add_argument("--vehicles", type=int, default=200, help="how many drive (%(default)s)")
        parser.add_argument(
            "--sumo", action="store_true", help="a breakdown on a motorway in Eclipse SUMO (extra [sumo])"
        )

    def handle(self, *, port: int, link_port: int, vehicles: int, sumo: bool = False, **_: Any) -> None:
        if vehicles < 1:
            raise CommandError("--vehicles must be at least 1.")
        with _as_command_errors():
            self.sumo = simulation.find_sumo() if sumo else None
        # A shell that is set up for a real installation must not lead the demo there.
        inherited = {
            name: value
            for name, value in os.environ.items()
            if name in KEPT_SETTINGS or not name.startswith(("VAE_", "DATABASE_URL", "REDIS_URL"))
        }
        with tempfile.TemporaryDirectory(prefix="vae-demo-") as folder:
            self.environment = inherited | {
                "VAE_DATA_DIR": folder,
                "VAE_PORT": str(port),
                "VAE_LINK_PORT": str(link_port),
                "VAE_EGRESS_ALLOW": "loopback",
                "VAE_READ_PAYLOADS": "36,37",
                "VAE_RELAY": "37",
                "VAE_RETENTION": "3600",
                "VAE_RETENTION_SUCCESS": "600",
                "VAE_PURGE_INTERVAL": "10",
                "VAE_LOG_LEVEL": "warning",
            }
            with contextlib.suppress(asyncio.CancelledError), _as_command_errors():
                uvloop.run(self.run(Path(folder), f"http://127.0.0.1:{port}", link_port, vehicles))

    async def start(self, *arguments: object) -> asyncio.subprocess.Process:
        return await asyncio.create_subprocess_exec(
            *VAE, *map(str, arguments), env=self.environment, stdout=subprocess.PIPE
        )

    async def set_up(self, folder: Path) -> dict[str, dict[str, str]]:
        """Loads the areas and makes the clients, in one process since each takes seconds to start."""
        clients = story.CLIENTS if self.sumo else traffic.CLIENTS
        commands = [["addclient", name, "--role", role, "--json"] for name, role in clients.items()]
        if not self.sumo:
            (folder / "areas.geojson").write_text(json.dumps(city.areas()))
            commands.append(["importareas", str(folder / "areas.geojson")])
        script = f"from django.core.management import call_command\nfor c in {commands}: call_command(*c)"
        process = await self.start("shell", "--no-imports", "--command", script)
        output, _ = await process.communicate()
        if process.returncode:
            raise CommandError("The demo could not be set up.")
        return {name: json.loads(line) for name, line in zip(clients, output.splitlines(), strict=False)}

    async def run(self, folder: Path, api: str, link_port: int, vehicles: int) -> None:
        task: Any = asyncio.current_task()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        server = await self.start("serve")
        try:
            login = await _login_once_ready(server)
            credentials = await self.set_up(folder)
            fleet = f"at most {vehicles}" if self.sumo else vehicles
            print(f"The demo is running with {fleet} vehicles. Ctrl-C ends it.\n{login}", flush=True)
            drive = partial(story.run, self.sumo) if self.sumo else traffic.run
            await drive(api, f"ws://127.0.0.1:{link_port}", credentials, vehicles)
        finally:
            with contextlib.suppress(ProcessLookupError):
                server.terminate()
            await server.wait()


@contextlib.contextmanager
def _as_command_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        first = error
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, simulation.SumoError | VaeError):
            raise CommandError(str(first)) from None
        raise


async def _login_once_ready(server: asyncio.subprocess.Process) -> str:
    login: list[str] = []
    while server.stdout and (line := (await server.stdout.readline()).decode().rstrip()):
        if line.startswith("Ready"):
            return "\n".join(login)
        if line.split()[0] in ("Console:", "Username:", "Password:"):
            login.append(line)
    raise CommandError("The server did not start.")
