"""An example application server, to copy. It needs vaeclient, and `payloads` for its CAMs and DENMs.

vae addclient example --role app --json > example.json
python application_server.py http://127.0.0.1:8000 example.json
"""

import asyncio
import contextlib
import json
import random
import socket
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any

from aiohttp import web

from apps.core.payloads import Awareness, denm, read
from vaeclient import (
    Application,
    Client,
    Credentials,
    Incoming,
    MessageReport,
    ReceptionReport,
    Subscription,
    Uplink,
    VaeError,
    Webhook,
    circle,
)

AWARENESS, WARNINGS = "36", "37"  # The ITS application ids of CAM and DENM.
PLATOONING = "platooning"
STATION = 1_000_000  # Ours, in DENMs.
ROADSIDE_UNIT = 15
CAUSES = (3, 2, 6, 10, 27, 11, 18)  # Roadworks, an accident, a slippery road and so on (ETSI TS 102 894-2).
HOLD = timedelta(seconds=20)
HAZARD_EVERY, VALIDITY, CLEARED_AFTER = 12, 60, 8  # Seconds.


def in_seconds(seconds: float) -> str:
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


class TrafficCentre:
    def __init__(self, app: Application) -> None:
        self.app = app
        self.heard: dict[str, bytes] = {}  # Each vehicle's last CAM.

    def notified(self, notification: Incoming) -> None:
        match notification:
            case Uplink() if notification.service == AWARENESS:
                self.heard[notification.ue_id] = notification.payload
            case ReceptionReport(delivered=False):
                print(f"Not received: {notification.delivery}", flush=True)
            case MessageReport(delivered=False):
                print(f"Not received: message {notification.msg_id}", flush=True)

    async def work(self, tile_uri: str) -> None:
        app = self.app
        await app.subscribe(AWARENESS)
        warnings = await app.subscribe(WARNINGS)
        platooning = await app.subscribe(PLATOONING)
        await app.create(
            "/vae-dynamic-group/v1/group-configurations",
            {"groupId": "platoon-1", "definition": "Lorries on the ring", "leaderId": "lorry-1"},
        )
        await app.register()
        await app.create("/vae-file-distribution/v1/file-distributions", distribution(tile_uri), notify=False)

        async with asyncio.TaskGroup() as hazards:
            rounds = count()
            while True:
                await asyncio.sleep(1)
                await attempt(platooning.send("Keep a gap of 15 m", group_id="platoon-1", duration=HOLD))
                if self.heard:
                    vehicle = random.choice(list(self.heard))
                    await attempt(app.send_message(("UE", vehicle), "Battery?"))
                    number, rest = divmod(next(rounds), HAZARD_EVERY)
                    if not rest:
                        hazards.create_task(attempt(self.warn(warnings, number, vehicle)))

    async def warn(self, warnings: Subscription, number: int, vehicle: str) -> None:
        """Of a hazard where that vehicle is. One in three is cleared early, and the others expire."""
        cam = read(self.heard[vehicle])
        if not isinstance(cam, Awareness) or cam.lat is None or cam.lon is None:
            return
        radius = random.choice((500, 500, 1000))  # A DENM knows only a few distances.
        message = denm(
            STATION,
            number % 65536,
            cam.lat,
            cam.lon,
            cause=CAUSES[number % len(CAUSES)],
            distance=radius,
            validity=VALIDITY,
            station_type=ROADSIDE_UNIT,
        )
        area = circle(cam.lat, cam.lon, radius)
        hazard = await warnings.send(message, geo_id=area, duration=timedelta(seconds=VALIDITY))
        if number % 3 == 0:
            await asyncio.sleep(CLEARED_AFTER)
            await warnings.withdraw(hazard)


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
