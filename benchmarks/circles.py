"""Vehicles among live circles of 500 m, all spread at random over 100 by 100 km."""

import asyncio
import math
import random

from benchmarks import load, traffic
from benchmarks.stage import PAYLOAD, Stage, in_batches
from tests.support.parties import from_now

VEHICLES, RATE, SECONDS = 1000, 2000, 6
NORTH, EAST = 1 / 111_200, 1 / 74_400  # Degrees to a metre, at 48° north.


class Region:
    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.chance = random.Random(29486)
        self.places = [self._somewhere() for _ in range(VEHICLES)]
        self.headings = [self.chance.uniform(0, math.tau) for _ in range(VEHICLES)]
        self.vehicles: list[load.Vehicle] = []

    def _somewhere(self) -> list[float]:
        return [48 + self.chance.uniform(0, 1e5) * NORTH, 11 + self.chance.uniform(0, 1e5) * EAST]

    def _position(self, number: int) -> dict[str, object]:
        return {"type": "position", "lat": self.places[number][0], "lon": self.places[number][1]}

    async def fill(self, circles: int) -> None:
        path, client = self.stage.subscribe("hazards"), await load.HttpClient().connect(self.stage.port)
        common = {"payload": PAYLOAD, "duration": from_now(3600), "receptionRepReq": False}
        for _ in range(circles):
            geo_id = "geo:{:.6f},{:.6f};u=500".format(*self._somewhere())
            await client.call(load.post(path, common | {"geoId": geo_id}, self.stage.app.token))
        client.close()
        joining = (self.stage.vehicle(f"car-{n}", "hazards", self._position(n)) for n in range(VEHICLES))
        self.vehicles = await in_batches(joining)
        await asyncio.sleep(5)  # They get the circles that they stand in.

    async def cost(self, step: float) -> float:
        """Microseconds of CPU for a position, each `step` metres from the last."""

        def move(count: int) -> None:
            number = count % VEHICLES
            self.places[number][0] += step * NORTH * math.cos(self.headings[number])
            self.places[number][1] += step * EAST * math.sin(self.headings[number])
            self.vehicles[number].send(self._position(number))

        before = self.stage.cpu_seconds()
        await traffic.paced(RATE, SECONDS, move)
        await asyncio.sleep(1)
        return (self.stage.cpu_seconds() - before) * 1e6 / (RATE * SECONDS)

    def close(self) -> None:
        for vehicle in self.vehicles:
            vehicle.close()
