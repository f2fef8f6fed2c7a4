"""Vehicles that drive the city's roads and answer what they are sent."""

import asyncio
import contextlib
import math
import random
import tempfile
import zlib
from itertools import count

import shapely

import vaeclient
from apps.console.demo import city
from apps.console.demo.application_server import AWARENESS, PLATOONING, WARNINGS
from apps.console.demo.hazards import KnownHazards, breakdown_denm
from apps.core.payloads import Denm, cam
from vaeclient import Client, Incoming, Message, NotDelivered, Problem, VaeError

LORRIES = 6
DIAGNOSTICS = "diagnostics"  # The service whose receiver fails on purpose.
CAR, LORRY = 5, 8  # Station types.
CAREFUL = 12  # The most m/s within a hazard.
UNRELIABLE, BREAKS_EVERY, STANDS_FOR = "car-1", 120, 45  # In seconds.


async def drive_fleet(client: Client, size: int) -> None:
    roads, chance = city.roads(), random.Random(29486)
    lorries = [Driver(f"lorry-{n + 1}", roads[0], -120 * n, 22) for n in range(min(LORRIES, size))]
    cars = [
        Driver(f"car-{n + 1}", road, chance.uniform(0, road.length), chance.randint(14, 36))
        for n, road in enumerate(chance.choices(roads, [r.length for r in roads], k=size - len(lorries)))
    ]
    async with client, asyncio.TaskGroup() as tasks:
        for driver in lorries + cars:
            tasks.create_task(driver.run(client))


class Driver:
    def __init__(self, ue_id: str, road: shapely.LinearRing, metres: float, speed: float) -> None:
        self.ue_id, self.road, self.metres, self.speed = ue_id, road, metres, speed
        self.is_lorry = ue_id.startswith("lorry")
        self.station = zlib.crc32(ue_id.encode())
        self.pace, self.heading = speed, 0.0  # As it drives now.
        self.hazards = KnownHazards()
        self._seconds = count()

    async def run(self, client: Client) -> None:
        """It comes back even after an operator has locked its fleet out for a while."""
        while True:
            await asyncio.sleep(random.uniform(0, 2))
            try:
                with tempfile.TemporaryDirectory() as files:
                    vehicle = vaeclient.Vehicle(
                        self.ue_id, client, services=[AWARENESS, WARNINGS, PLATOONING], files=files
                    )
                    async with vehicle, asyncio.TaskGroup() as tasks:
                        tasks.create_task(self.drive(vehicle))
                        async for frame in vehicle:
                            await self.receive(vehicle, frame)
            except* VaeError:
                pass

    def advance(self) -> tuple[float, float]:
        """By one second. Returns the latitude and longitude."""
        self.metres += self.pace
        (east, north), ahead = self._point(), self._point(1)
        self.heading = math.degrees(math.atan2(ahead[0] - east, ahead[1] - north)) % 360
        lon, lat = city.degrees(east, north)
        return lat, lon

    def _point(self, ahead: float = 0) -> tuple[float, float]:
        return self.road.interpolate((self.metres + ahead) % self.road.length).coords[0]

    def _is_in(self, hazard: Denm) -> bool:
        if hazard.lat is None or hazard.lon is None:
            return False
        return math.dist(self._point(), city.metres(hazard.lat, hazard.lon)) <= (hazard.distance or 0)

    async def drive(self, vehicle: vaeclient.Vehicle) -> None:
        for second in self._seconds:
            breakdown, since = divmod(second, BREAKS_EVERY)
            broken = self.ue_id == UNRELIABLE and since <= STANDS_FOR
            careful = not self.is_lorry and any(
                map(self._is_in, self.hazards.live())
            )  # A platoon keeps its gaps.
            self.pace = 0 if broken else min(self.speed, CAREFUL) if careful else self.speed
            lat, lon = self.advance()
            await vehicle.move(lat, lon, speed=self.pace, heading=self.heading)
            with contextlib.suppress(Problem):  # Not subscribed to yet, or revoked.
                if second % 2 == 0:
                    await vehicle.send(AWARENESS, self._cam(lat, lon))
            if broken and since in (0, STANDS_FOR):  # The server relays it to the vehicles around.
                with contextlib.suppress(Problem):
                    await vehicle.send(WARNINGS, self._denm(breakdown, lat, lon, cancel=since > 0))
            if self.is_lorry and second % 10 == 1:
                with contextlib.suppress(Problem):
                    await vehicle.join("platoon-1")
                with contextlib.suppress(Problem):
                    await vehicle.send(DIAGNOSTICS, "Tyres at 8.5 bar")
            await asyncio.sleep(1)

    def _cam(self, lat: float, lon: float) -> bytes:
        kind = LORRY if self.is_lorry else CAR
        return cam(self.station, lat, lon, speed=self.pace, heading=self.heading, station_type=kind)

    def _denm(self, number: int, lat: float, lon: float, cancel: bool) -> bytes:
        return breakdown_denm(
            self.station, number % 65536, lat, lon, distance=1000, validity=BREAKS_EVERY, cancel=cancel
        )

    async def receive(self, vehicle: vaeclient.Vehicle, frame: Incoming) -> None:
        self.hazards.note(frame)
        if isinstance(frame, Message):
            with contextlib.suppress(Problem, NotDelivered):
                await vehicle.send_message(frame.sender, f"{random.randint(20, 99)}%", report=False)
