"""Vehicles that drive the city's roads and answer what they are sent."""

import asyncio
import contextlib
import random
import tempfile
from itertools import count

import shapely

import vaeclient
from apps.console.demo import city
from apps.console.demo.application_server import AWARENESS, WARNINGS
from vaeclient import Client, Incoming, Message, NotDelivered, Problem, VaeError

LORRIES = 6
DIAGNOSTICS = "diagnostics"  # The service whose receiver fails on purpose.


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

    async def run(self, client: Client) -> None:
        """It comes back even after an operator has locked its fleet out for a while."""
        while True:
            await asyncio.sleep(random.uniform(0, 2))
            try:
                with tempfile.TemporaryDirectory() as files:
                    vehicle = vaeclient.Vehicle(
                        self.ue_id, client, services=[AWARENESS, WARNINGS], files=files
                    )
                    async with vehicle, asyncio.TaskGroup() as tasks:
                        tasks.create_task(self.drive(vehicle))
                        async for frame in vehicle:
                            await self.receive(vehicle, frame)
            except* VaeError:
                pass

    def advance(self) -> tuple[float, float]:
        """By one second. Returns the latitude and longitude."""
        self.metres += self.speed
        lon, lat = city.degrees(*self.road.interpolate(self.metres % self.road.length).coords[0])
        return lat, lon

    async def drive(self, vehicle: vaeclient.Vehicle) -> None:
        for second in count():
            lat, lon = self.advance()
            await vehicle.move(lat, lon, speed=self.speed)
            with contextlib.suppress(Problem):  # Not subscribed to yet, or revoked.
                if second % 2 == 0:
                    await vehicle.send(AWARENESS, f"{lat:.5f},{lon:.5f} at {self.speed:.0f} m/s")
            if self.ue_id.startswith("lorry") and second % 10 == 1:
                with contextlib.suppress(Problem):
                    await vehicle.join("platoon-1")
                with contextlib.suppress(Problem):
                    await vehicle.send(DIAGNOSTICS, "Tyres at 8.5 bar")
            await asyncio.sleep(1)

    async def receive(self, vehicle: vaeclient.Vehicle, frame: Incoming) -> None:
        if isinstance(frame, Message):
            with contextlib.suppress(Problem, NotDelivered):
                await vehicle.send_message(frame.sender, f"{random.randint(20, 99)}%", report=False)
