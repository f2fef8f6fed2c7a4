"""Vehicles that drive through live hazards."""

import asyncio
import base64
from itertools import count
from typing import Any

from benchmarks.chaos.parties import World
from benchmarks.chaos.vehicles import Vehicle
from tests.support.configurations import Place
from tests.support.parties import b64

DRIVERS = 3
SERVICE = "road"
RADIUS, SPACING, STEP = 20, 60, 15  # Metres. A step each half second is 30 m/s.
INTERVAL = 0.5
BESIDE = 100  # Metres east of the road, where the hazards lie that nobody enters.
DECOY = -1  # Their number.
METRE_EAST = 1 / 100_000  # At least, as far as a run drives from the equator.


class Road:
    """It leads north from the equator. Each hazard is raised when the first driver needs it."""

    def __init__(self, world: World) -> None:
        self.world, self.place = world, Place()
        self.raised = 0
        self.raising = asyncio.Lock()

    async def raise_up_to(self, number: int) -> None:
        async with self.raising:
            while self.raised <= number:
                await self._raise(self.raised, 0)
                if self.raised % 5 == 0:
                    await self._raise(DECOY, BESIDE)
                self.raised += 1

    async def _raise(self, number: int, east: float) -> None:
        centre = self.place.north(self.raised * SPACING)
        circle = f"geo:{centre['lat']:.7f},{centre['lon'] + east * METRE_EAST:.7f};u={RADIUS}"
        body = {"geoId": circle, "serviceId": SERVICE, "payload": b64(number)}
        uri, _ = await self.world.post(self.world.deliveries, body)
        self.world.ledger.hazards.raised[uri] = number


class Driver(Vehicle):
    """It leaves a hazard only once it has it. No promise covers one that it passes while its link is dead."""

    def __init__(self, world: World, ue_id: str, road: Road) -> None:
        super().__init__(world, ue_id, SERVICE)
        self.road, self.stream = road, ("hazard", ue_id)
        self.entered = -1

    def _record(self, frame: dict[str, Any]) -> None:
        number, ledger = int(base64.b64decode(frame["payload"])), self.world.ledger
        if 0 <= number <= self.entered:
            ledger.hazards.received.add(number)
            ledger.arrive(self.stream, number)
        else:
            self.world.complaints.append(f"{self.ue_id} got hazard {number}, which it had not entered")

    def _position(self, number: int, steps: int) -> dict[str, Any]:
        place = self.road.place.north(number * SPACING + steps * STEP)
        return {"type": "position", **place, "speed": STEP / INTERVAL, "heading": 0}

    async def send(self) -> None:
        await self.ready.wait()
        world, track = self.world, self.world.ledger.open(self.stream)
        for number in count():
            if not world.sending:
                return
            await self.road.raise_up_to(number + number % 2)  # Every other one is raised well ahead.
            self.entered = number
            await self._insist(self._position(number, -1))
            world.ledger.accept(self.stream, number)
            for turn in count(1):
                if track.has_arrived(number):
                    break
                await asyncio.sleep(INTERVAL / 10)
                if turn % 10 == 0:
                    await self._insist(self._position(number, turn // 10 % 2))
            for steps in (0, 1, 2):
                await world.rest(self.stream, INTERVAL)
                if not world.ledger.needs_message(self.stream):
                    await self._insist(self._position(number, steps))
            await world.rest(self.stream, INTERVAL)
