"""An example application server. It needs only aiohttp, so copy it and make it yours.

vae addclient example --role app --json > example.json
python application_server.py http://127.0.0.1:8000 example.json
"""

import asyncio
import base64
import json
import socket
import sys
import time
from datetime import UTC, datetime, timedelta
from itertools import count, cycle
from pathlib import Path
from typing import Any
from uuid import uuid4

import aiohttp
from aiohttp import web

AWARENESS, WARNINGS = "36", "37"  # The ITS application ids of CAM and DENM.
AREAS = ("centre", "north-east", "south-east", "south-west", "north-west")
OURSELVES = {"addrType": "AS", "addr": "traffic-centre"}


def in_seconds(seconds: float) -> str:
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


class ApplicationServer:
    def __init__(self, http: aiohttp.ClientSession, api: str, credentials: dict[str, str], root: str) -> None:
        self.http, self.api, self.credentials, self.root = http, api, credentials, root
        self.token, self.renew_at = "", 0.0
        self.heard: dict[str, bytes] = {}  # Each vehicle's last message.

    async def post(self, uri: str, body: dict[str, Any]) -> str:
        """Returns the URI of what was created, if anything."""
        if time.monotonic() > self.renew_at:
            form = {"grant_type": "client_credentials", **self.credentials}
            async with self.http.post(f"{self.api}/oauth2/token", data=form, raise_for_status=True) as answer:
                grant = await answer.json()
            self.token, self.renew_at = grant["access_token"], time.monotonic() + grant["expires_in"] / 2
        url = self.api + uri if uri.startswith("/") else uri
        async with self.http.post(
            url, json=body, headers={"Authorization": f"Bearer {self.token}"}
        ) as answer:
            if not answer.ok:
                print(f"{answer.status} from {uri}: {await answer.text()}", flush=True)
            return answer.headers.get("Location", "")

    async def send(self, subscription: str, text: str, **to: str) -> None:
        payload = base64.b64encode(text.encode()).decode()
        await self.post(
            f"{subscription}/message-deliveries", {"payload": payload, "duration": in_seconds(20), **to}
        )

    async def notified(self, request: web.Request) -> web.Response:
        """In production, check the signature first, and drop repeats by their webhook-id."""
        match await request.json():
            case {"ueId": ue_id, "payload": payload}:
                self.heard[ue_id] = base64.b64decode(payload)
            case "FAIL":
                print(f"Not received: {request.headers['Link']}", flush=True)
            case {"delivSt": "REPT_DELY_FAILED", "msgId": msg_id}:
                print(f"Not received: message {msg_id}", flush=True)
        return web.Response(status=204)

    async def tile(self, request: web.Request) -> web.Response:
        return web.Response(body=b"lane geometry\n" * 4000)

    async def work(self) -> None:
        notify, subscriptions = {"notifUri": f"{self.root}/notify"}, "/vae-message-delivery/v1/subscriptions"
        await self.post(subscriptions, {"appSerId": "traffic-centre", "serviceId": AWARENESS, **notify})
        warnings = await self.post(
            subscriptions, {"appSerId": "traffic-centre", "serviceId": WARNINGS, **notify}
        )
        await self.post(
            "/vae-dynamic-group/v1/group-configurations",
            {"groupId": "platoon-1", "definition": "Lorries on the ring", "leaderId": "lorry-1", **notify},
        )
        await self.post(
            "/msgs-asregistration/v1/registrations",
            {"asSvcId": OURSELVES["addr"], "targetUri": f"{self.root}/notify"},
        )
        await self.distribute_tile()

        for number, area in zip(count(), cycle(AREAS)):
            await asyncio.sleep(1)
            await self.send(warnings, f"Hazard {number}: ice in {area}", geoId=area)
            await self.send(warnings, "Keep a gap of 15 m", groupId="platoon-1")
            if vehicles := list(self.heard):
                await self.ask_for_reading(vehicles[number % len(vehicles)])

    async def distribute_tile(self) -> None:
        file = {
            "fileUri": f"{self.root}/tile.bin",
            "fileDisplayUri": "map:tile-12",
            "fileEarFetchTime": in_seconds(0),
            "fileLatFetchTime": in_seconds(600),
            "completionTime": in_seconds(3600),
            "keepUpdateInterval": 0,
            "fileStatus": "PENDING",
        }
        area = {
            "shape": "POINT_UNCERTAINTY_CIRCLE",
            "point": {"lat": 48.16, "lon": 11.63},
            "uncertainty": 1500,
        }
        await self.post(
            "/vae-file-distribution/v1/file-distributions",
            {
                "serviceClass": "hd-map",
                "geoArea": area,
                "fileLists": [file],
                "maxBitrate": "1 Mbps",
                "maxDelay": 500,
            },
        )

    async def ask_for_reading(self, ue_id: str) -> None:
        ends = {"oriAddr": OURSELVES, "destAddr": {"addrType": "UE", "addr": ue_id}}
        message = {"msgId": str(uuid4()), "payload": "Battery?", "stoAndFwInd": True, "delivStReqInd": True}
        await self.post("/msgs-msgdelivery/v1/deliver-as-message", ends | message)


async def main(api: str, credentials: dict[str, str]) -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    async with aiohttp.ClientSession() as http:
        server = ApplicationServer(http, api, credentials, f"http://127.0.0.1:{listener.getsockname()[1]}")
        app = web.Application()
        app.add_routes([web.post("/notify", server.notified), web.get("/tile.bin", server.tile)])
        runner = web.AppRunner(app, access_log=None)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        try:
            await server.work()
        finally:
            await runner.cleanup()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], json.loads(Path(sys.argv[2]).read_text())))
