"""Vehicles that drive the city's roads and answer what they are sent."""

import asyncio
import base64
import contextlib
import random
import time
from itertools import count
from typing import Any
from uuid import uuid4

import aiohttp
import shapely
from django.core.management import CommandError

from apps.console.demo import city
from apps.console.demo.application_server import AWARENESS, WARNINGS
from apps.console.trial import fetch_file, fetch_token, success_report

LORRIES = 6
DIAGNOSTICS = "diagnostics"  # The service whose receiver fails on purpose.


class Fleet:
    def __init__(self, http: aiohttp.ClientSession, api: str, link: str, credentials: dict[str, str]) -> None:
        self.http, self.api, self.link, self.credentials = http, api, link, credentials
        self._token, self._renew_at, self._renewing = "", 0.0, asyncio.Lock()

    async def token(self) -> str:
        async with self._renewing:
            if time.monotonic() > self._renew_at:
                self._token = await fetch_token(self.http, self.api, self.credentials)
                self._renew_at = time.monotonic() + 60
            return self._token

    async def drive(self, size: int) -> None:
        roads, chance = city.roads(), random.Random(29486)
        lorries = [Vehicle(self, f"lorry-{n + 1}", roads[0], -120 * n, 22) for n in range(min(LORRIES, size))]
        cars = [
            Vehicle(self, f"car-{n + 1}", road, chance.uniform(0, road.length), chance.randint(14, 36))
            for n, road in enumerate(chance.choices(roads, [r.length for r in roads], k=size - len(lorries)))
        ]
        await asyncio.gather(*(vehicle.run() for vehicle in lorries + cars))


class Vehicle:
    def __init__(
        self, fleet: Fleet, ue_id: str, road: shapely.LinearRing, metres: float, speed: float
    ) -> None:
        self.fleet, self.ue_id, self.road, self.metres, self.speed = fleet, ue_id, road, metres, speed

    async def run(self) -> None:
        """It comes back after an operator has revoked its token."""
        while True:
            await asyncio.sleep(random.uniform(0, 2))
            with contextlib.suppress(aiohttp.ClientError, OSError, CommandError):
                headers = {"Authorization": f"Bearer {await self.fleet.token()}"}
                async with self.fleet.http.ws_connect(
                    f"{self.fleet.link}/link/v1", headers=headers
                ) as socket:
                    services = [AWARENESS, WARNINGS]
                    await socket.send_json({"type": "register", "ueId": self.ue_id, "serviceIds": services})
                    driving = asyncio.create_task(self.drive(socket))
                    try:
                        async for message in socket:
                            if message.type == aiohttp.WSMsgType.TEXT:
                                await self.receive(socket, message.json())
                    finally:
                        driving.cancel()

    async def drive(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        with contextlib.suppress(aiohttp.ClientError, OSError):
            for second in count():
                self.metres += self.speed
                lon, lat = city.degrees(*self.road.interpolate(self.metres % self.road.length).coords[0])
                await socket.send_json({"type": "position", "lat": lat, "lon": lon, "speed": self.speed})
                if second % 2 == 0:
                    await socket.send_json(_uplink(AWARENESS, f"{lat:.5f},{lon:.5f} at {self.speed:.0f} m/s"))
                if self.ue_id.startswith("lorry") and second % 10 == 1:
                    await socket.send_json({"type": "join", "groupId": "platoon-1"})
                    await socket.send_json(_uplink(DIAGNOSTICS, "Tyres at 8.5 bar"))
                await asyncio.sleep(1)

    async def receive(self, socket: aiohttp.ClientWebSocketResponse, frame: dict[str, Any]) -> None:
        if frame["type"] in ("ack", "error"):
            return
        if frame["type"] == "file":
            await fetch_file(self.fleet.http, await self.fleet.token(), frame, None)
        await socket.send_json({"type": "ack", "id": frame["id"]})
        if frame.get("delivStReqInd"):
            await socket.send_json(success_report(frame))
            reading = {"msgId": str(uuid4()), "payload": f"{random.randint(20, 99)}%", "stoAndFwInd": True}
            await socket.send_json({"type": "message", "destAddr": frame["oriAddr"], **reading})


def _uplink(service_id: str, text: str) -> dict[str, str]:
    return {"type": "uplink", "serviceId": service_id, "payload": base64.b64encode(text.encode()).decode()}
