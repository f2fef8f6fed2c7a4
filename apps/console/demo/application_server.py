"""An example application server. It needs only vaeclient, so copy it and make it yours.

vae addclient example --role app --json > example.json
python application_server.py http://127.0.0.1:8000 example.json
"""

import asyncio
import contextlib
import json
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import UTC, datetime, timedelta
from itertools import count, cycle
from pathlib import Path
from typing import Any

from aiohttp import web

from vaeclient import (
    Application,
    Client,
    Credentials,
    Incoming,
    MessageReport,
    ReceptionReport,
    Uplink,
    VaeError,
    Webhook,
)

AWARENESS, WARNINGS = "36", "37"  # The ITS application ids of CAM and DENM.
AREAS = ("centre", "north-east", "south-east", "south-west", "north-west")
HOLD = timedelta(seconds=20)


def in_seconds(seconds: float) -> str:
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


class TrafficCentre:
    def __init__(self, app: Application) -> None:
        self.app = app
        self.heard: dict[str, bytes] = {}  # Each vehicle's last message.

    def notified(self, notification: Incoming) -> None:
        match notification:
            case Uplink():
                self.heard[notification.ue_id] = notification.payload
            case ReceptionReport(delivered=False):
                print(f"Not received: {notification.delivery}", flush=True)
            case MessageReport(delivered=False):
                print(f"Not received: message {notification.msg_id}", flush=True)

    async def work(self, tile_uri: str) -> None:
        app = self.app
        await app.subscribe(AWARENESS)
        warnings = await app.subscribe(WARNINGS)
        await app.create(
            "/vae-dynamic-group/v1/group-configurations",
            {"groupId": "platoon-1", "definition": "Lorries on the ring", "leaderId": "lorry-1"},
        )
        await app.register()
        await app.create("/vae-file-distribution/v1/file-distributions", distribution(tile_uri), notify=False)

        for number, area in zip(count(), cycle(AREAS)):
            await asyncio.sleep(1)
            await attempt(warnings.send(f"Hazard {number}: ice in {area}", geo_id=area, duration=HOLD))
            await attempt(warnings.send("Keep a gap of 15 m", group_id="platoon-1", duration=HOLD))
            if vehicles := list(self.heard):
                await attempt(app.send_message(("UE", vehicles[number % len(vehicles)]), "Battery?"))


async def attempt(call: Awaitable[object]) -> None:
    """An operator may have revoked one thing, and the others go on."""
    try:
        await call
    except VaeError as error:
        print(f"Not sent: {error}", flush=True)


def distribution(tile_uri: str) -> dict[str, Any]:
    file = {
        "fileUri": tile_uri,
        "fileDisplayUri": "map:tile-12",
        "fileEarFetchTime": in_seconds(0),
        "fileLatFetchTime": in_seconds(600),
        "completionTime": in_seconds(3600),
        "keepUpdateInterval": 0,
        "fileStatus": "PENDING",
    }
    area = {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lat": 48.16, "lon": 11.63}, "uncertainty": 1500}
    limits = {"maxBitrate": "1 Mbps", "maxDelay": 500}
    return {"serviceClass": "hd-map", "geoArea": area, "fileLists": [file], **limits}


async def tile(request: web.BaseRequest) -> web.Response:
    return web.Response(body=b"lane geometry\n" * 4000)


@contextlib.asynccontextmanager
async def serving(handler: Callable[[web.BaseRequest], Awaitable[web.Response]]) -> AsyncIterator[str]:
    """Gives the root of a web server on loopback."""
    listener = socket.create_server(("127.0.0.1", 0))
    runner = web.ServerRunner(web.Server(handler, access_log=None), shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
    finally:
        await runner.cleanup()


async def main(api: str, credentials: dict[str, str]) -> None:
    login = Credentials(**credentials)
    webhook = Webhook(verify=bool(login.signing_secret))  # In production, always give the signing secret.
    async with (
        serving(tile) as origin,
        Application("traffic-centre", Client(login, api=api), webhook=webhook) as app,
        asyncio.TaskGroup() as tasks,
    ):
        centre = TrafficCentre(app)
        tasks.create_task(app.serve(centre.notified))
        tasks.create_task(centre.work(f"{origin}/tile.bin"))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], json.loads(Path(sys.argv[2]).read_text())))
