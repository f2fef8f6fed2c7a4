"""Names of the demo and the trial commands that take aiohttp's own sessions and sockets."""

import asyncio
import base64
import contextlib
import hashlib
import random
import shutil
import tempfile
from pathlib import Path
from typing import Any
from uuid import uuid4

import aiohttp
import shapely
from aiohttp import web
from django.core.management import CommandError

from apps.console import trial
from apps.console.demo import application_server, traffic, vehicles
from vaeclient import Application, Client, Credentials, Problem, Webhook, documents, incoming

Socket = aiohttp.ClientWebSocketResponse


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=10))


async def fetch_token(http: aiohttp.ClientSession, api: str, credentials: dict[str, str]) -> str:
    with trial.as_command_errors():
        async with trial.new_client(credentials, api) as client:
            return await client.token()


async def fetch_file(
    http: aiohttp.ClientSession, token: str, frame: dict[str, Any], folder: Path | None
) -> str:
    headers, patience = {"Authorization": f"Bearer {token}"}, aiohttp.ClientTimeout(sock_read=60)
    digest, where = hashlib.sha256(), "and dropped it (see --files)"
    async with http.get(frame["url"], headers=headers, timeout=patience) as response:
        if response.status != 200:
            raise CommandError(f"the server answered {response.status}")
        with tempfile.NamedTemporaryFile(buffering=0) as draft:
            async for chunk in response.content.iter_any():
                digest.update(chunk)
                draft.write(chunk)
            if digest.hexdigest() != frame["sha256"]:
                raise CommandError("its SHA-256 is wrong")
            if folder:
                await asyncio.to_thread(folder.mkdir, parents=True, exist_ok=True)
                where = f"as {shutil.copyfile(draft.name, folder / digest.hexdigest())}"
    return f"downloaded: {frame['fileSize']} bytes with the right SHA-256, {where}"


def success_report(message: dict[str, Any]) -> dict[str, Any]:
    return {"type": "report", **documents.success_report(message)}


async def flaky_workshop(http: aiohttp.ClientSession, api: str, credentials: dict[str, str]) -> None:
    await traffic.workshop(api, credentials)


class Fleet:
    def __init__(self, http: aiohttp.ClientSession, api: str, link: str, credentials: dict[str, str]) -> None:
        self.http, self.api, self.link, self.credentials = http, api, link, credentials
        self.client = trial.new_client(credentials, api, link)

    async def token(self) -> str:
        with trial.as_command_errors():
            async with self.client:
                return await self.client.token()

    async def drive(self, size: int) -> None:
        await vehicles.drive_fleet(self.client, size)


class Vehicle:
    def __init__(
        self, fleet: Fleet, ue_id: str, road: shapely.LinearRing, metres: float, speed: float
    ) -> None:
        self.fleet, self.ue_id, self.driver = fleet, ue_id, vehicles.Driver(ue_id, road, metres, speed)

    async def run(self) -> None:
        await self.driver.run(self.fleet.client)

    async def drive(self, socket: Socket) -> None:
        with contextlib.suppress(aiohttp.ClientError, OSError):
            await self.driver.drive(_Unanswered(socket))  # type: ignore[arg-type]

    async def receive(self, socket: Socket, frame: dict[str, Any]) -> None:
        if frame["type"] in ("ack", "error"):
            return
        if frame["type"] == "file":
            await fetch_file(self.fleet.http, await self.fleet.token(), frame, None)
        await socket.send_json({"type": "ack", "id": frame["id"]})
        if frame.get("delivStReqInd"):
            await socket.send_json(success_report(frame))
            reading = {"msgId": str(uuid4()), "payload": f"{random.randint(20, 99)}%", "stoAndFwInd": True}
            await socket.send_json({"type": "message", "destAddr": frame["oriAddr"], **reading})


class _Unanswered:
    """What a driver needs of a vehicle, on the caller's own socket."""

    def __init__(self, socket: Socket) -> None:
        self.write = socket.send_json

    async def move(self, lat: float, lon: float, **motion: float) -> None:
        await self.write({"type": "position", "lat": lat, "lon": lon, **motion})

    async def send(self, service: str, message: bytes | str) -> None:
        payload = base64.b64encode(documents.binary(message)).decode()
        await self.write({"type": "uplink", "serviceId": service, "payload": payload})

    async def join(self, group_id: str) -> None:
        await self.write({"type": "join", "groupId": group_id})


class ApplicationServer:
    """Its caller serves `notified` and `tile` under `root`."""

    def __init__(self, http: aiohttp.ClientSession, api: str, credentials: dict[str, str], root: str) -> None:
        self.http, self.api, self.credentials, self.root = http, api, credentials, root
        self.client = Client(Credentials(credentials["client_id"], credentials["client_secret"]), api=api)
        self.centre = application_server.TrafficCentre(Application("traffic-centre", self.client))
        self.heard = self.centre.heard

    async def post(self, uri: str, body: dict[str, Any]) -> str:
        try:
            async with self.client:
                return (await self.client.request("POST", uri, body)).headers.get("Location", "")
        except Problem as problem:
            print(f"{problem.status} from {uri}: {problem.detail}", flush=True)
            return ""

    async def send(self, subscription: str, text: str, **to: str) -> None:
        body = {"payload": text.encode(), "duration": application_server.HOLD, **to}
        await self.post(f"{subscription}/message-deliveries", body)

    async def notified(self, request: web.Request) -> web.Response:
        self.centre.notified(
            incoming.from_notification(await request.json(), request.headers.get("Link", ""))
        )
        return web.Response(status=204)

    async def tile(self, request: web.Request) -> web.Response:
        return await application_server.tile(request)

    async def distribute_tile(self) -> None:
        body = application_server.distribution(f"{self.root}/tile.bin")
        await self.post("/vae-file-distribution/v1/file-distributions", body)

    async def ask_for_reading(self, ue_id: str) -> None:
        message = documents.message(("UE", ue_id), "Battery?", None, True, True, {})
        ours = {"oriAddr": documents.address(("AS", "traffic-centre"))}
        await self.post("/msgs-msgdelivery/v1/deliver-as-message", ours | message)

    async def work(self) -> None:
        """Now with a receiver of its own."""
        app = Application("traffic-centre", self.client, webhook=Webhook(verify=False))
        async with app, asyncio.TaskGroup() as tasks:
            self.centre.app = app
            tasks.create_task(app.serve(self.centre.notified))
            tasks.create_task(self.centre.work(f"{self.root}/tile.bin"))
