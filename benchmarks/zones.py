"""Vehicles that drive among VRU zones of 50 m, all spread at random over 10 by 10 km."""

import asyncio
import math
import random
import time
from datetime import UTC, datetime

import orjson

from benchmarks import load, traffic
from benchmarks.circles import EAST, NORTH
from benchmarks.stage import Stage, in_batches, percentile
from tests.support.configurations import FRAMES, HD_MAPS, ZONES
from tests.support.parties import OAuthClient

VEHICLES, SECONDS = 1000, 10
SIDE, RADIUS, RANGE, SPEED = 10_000, 50, 500, 14  # In metres, and metres a second.


class Town:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.chance = stage, random.Random(29486)
        self.token = OAuthClient(stage.server, "app", "--positions").token
        self.places = [self._somewhere() for _ in range(VEHICLES)]
        self.headings = [self.chance.uniform(0, 360) for _ in range(VEHICLES)]
        self.vehicles: list[load.Vehicle] = []
        self.ages: list[float] = []  # Of all entries, in ms.

    def _somewhere(self) -> list[float]:
        return [self.chance.uniform(0, SIDE), self.chance.uniform(0, SIDE)]

    @staticmethod
    def _point(place: list[float]) -> dict[str, float]:
        return {"lat": 48 + place[0] * NORTH, "lon": 11 + place[1] * EAST}

    async def _create(self, path: str, bodies: list[dict[str, object]]) -> None:
        client = await load.HttpClient().connect(self.stage.port)
        for body in bodies:
            await client.call(
                load.post(path, body | {"notifUri": self.stage.receiver.root + path}, self.token)
            )
        client.close()

    async def fill(self, zones: int) -> None:
        common = {
            "requestorId": "town",
            "vruZoneInfo": {"ueTypes": ["V2X"], "zoneType": "STATIC"},
            "vruAppReqs": {"supportedMsgs": ["VAM"]},
        }
        circle = {"shape": "POINT_UNCERTAINTY_CIRCLE", "uncertainty": RADIUS}
        shapes = [circle | {"point": self._point(self._somewhere())} for _ in range(zones)]
        await self._create(ZONES, [common | {"areaOfInterest": shape} for shape in shapes])
        again = ({"type": "register", "ueId": f"car-{n}", "accepts": FRAMES} for n in range(VEHICLES))
        self.vehicles = await in_batches(self.stage.vehicle(each["ueId"], "37", each) for each in again)
        await asyncio.sleep(12)  # Workers take a second look at each new zone.

    async def add_hosts(self, count: int) -> None:
        await self._create(HD_MAPS, [{"ueId": f"car-{n}", "range": RANGE} for n in range(count)])

    def _move(self, count: int) -> None:
        number = count % VEHICLES
        place, heading = self.places[number], self.headings[number]
        place[0] = (place[0] + SPEED * math.cos(math.radians(heading))) % SIDE
        place[1] = (place[1] + SPEED * math.sin(math.radians(heading))) % SIDE
        told = {"speed": SPEED, "heading": heading, "time": datetime.now(UTC)}
        self.vehicles[number].send({"type": "position", **self._point(place), **told})

    def _heard(self, raw: bytes) -> None:
        if b'"duration"' in raw:
            sent_at = datetime.fromisoformat(orjson.loads(raw)["enterLeaveInfo"]["time"])
            self.ages.append((time.time() - sent_at.timestamp()) * 1000)

    async def drive(self) -> tuple[float, float]:
        """Microseconds of CPU for a position, and the 99th percentile in ms from a position to its entry."""
        self.stage.receiver.got, self.ages = self._heard, []
        before = self.stage.cpu_seconds()
        await traffic.paced(VEHICLES, SECONDS, self._move)
        await asyncio.sleep(1)
        return (self.stage.cpu_seconds() - before) * 1e6 / (VEHICLES * SECONDS), percentile(self.ages, 0.99)

    def close(self) -> None:
        for vehicle in self.vehicles:
            vehicle.close()
