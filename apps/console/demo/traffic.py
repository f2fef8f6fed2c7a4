import asyncio
import socket
import time

import aiohttp
from aiohttp import web

from apps.console.demo import application_server
from apps.console.demo.vehicles import DIAGNOSTICS, Fleet

CLIENTS = {"traffic-centre": "app", "flaky-workshop": "app", "city-fleet": "device"}


async def run(api: str, link: str, credentials: dict[str, dict[str, str]], vehicles: int) -> None:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as http:
        await asyncio.gather(
            application_server.main(api, credentials["traffic-centre"]),
            flaky_workshop(http, api, credentials["flaky-workshop"]),
            Fleet(http, api, link, credentials["city-fleet"]).drive(vehicles),
        )


async def flaky_workshop(http: aiohttp.ClientSession, api: str, credentials: dict[str, str]) -> None:
    """Down for two minutes in three. In the third, it refuses one lorry, which leaves failures to replay."""
    started = time.monotonic()

    async def answer(request: web.BaseRequest) -> web.Response:
        if (time.monotonic() - started) % 180 < 120:
            return web.Response(status=503)
        return web.Response(status=400 if (await request.json()).get("ueId") == "lorry-2" else 204)

    listener = socket.create_server(("127.0.0.1", 0))
    async with await asyncio.get_running_loop().create_server(web.Server(answer), sock=listener) as server:
        uri = f"http://127.0.0.1:{listener.getsockname()[1]}/diagnostics"
        await application_server.ApplicationServer(http, api, credentials, "").post(
            "/vae-message-delivery/v1/subscriptions",
            {"appSerId": "workshop", "serviceId": DIAGNOSTICS, "notifUri": uri},
        )
        await server.serve_forever()
