import asyncio
import logging
import time

from aiohttp import web

from apps.console.demo import application_server
from apps.console.demo.vehicles import DIAGNOSTICS, drive_fleet
from vaeclient import Application, Client, Credentials

CLIENTS = {"traffic-centre": "app", "flaky-workshop": "app", "city-fleet": "device"}


async def run(api: str, link: str, credentials: dict[str, dict[str, str]], vehicles: int) -> None:
    logging.getLogger("vaeclient").setLevel(logging.ERROR)  # Else each vehicle tells of each reconnect.
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(application_server.main(api, credentials["traffic-centre"]))
        tasks.create_task(workshop(api, credentials["flaky-workshop"]))
        fleet = Client(Credentials(**credentials["city-fleet"]), api=api, link=link)
        tasks.create_task(drive_fleet(fleet, vehicles))


async def workshop(api: str, credentials: dict[str, str]) -> None:
    """Down for two minutes in three. In the third, it refuses one lorry, which leaves failures to replay."""
    started = time.monotonic()

    async def answer(request: web.BaseRequest) -> web.Response:
        if (time.monotonic() - started) % 180 < 120:
            return web.Response(status=503)
        return web.Response(status=400 if (await request.json()).get("ueId") == "lorry-2" else 204)

    async with application_server.serving(answer) as root:
        async with Application("workshop", Client(Credentials(**credentials), api=api)) as app:
            await app.subscribe(DIAGNOSTICS, notifUri=f"{root}/diagnostics", keep=True)
        await asyncio.Future()
