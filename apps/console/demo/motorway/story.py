"""A car breaks down, warns the others through the server, and drives on. Then the next one does."""

import asyncio
import contextlib
import logging
import statistics
import time
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import cast

from apps.console.demo.application_server import AWARENESS, WARNINGS
from apps.console.demo.hazards import breakdown_denm
from apps.console.demo.motorway import simulation
from apps.console.demo.motorway.audit import Audit
from apps.console.demo.motorway.cars import Cars
from apps.console.demo.motorway.simulation import Simulation
from apps.core import payloads
from vaeclient import Application, Client, Credentials, Incoming, Uplink
from vaeclient.documents import Document

CLIENTS = {"road-operator": "app", "motorway-fleet": "device"}
RADIUS, VALIDITY = 500, 600
CAREFUL = 40 / 3.6  # The speed of a car that knows of a hazard.
BEFORE, STANDING, AFTER = 5, 30, 20  # Seconds.
REPORT_EVERY = 10
PATIENCE = 10  # Seconds for which SUMO's clock waits for a frame, before the car counts as missed.


async def run(home: Path, api: str, link: str, credentials: dict[str, dict[str, str]], vehicles: int) -> None:
    logging.getLogger("vaeclient").setLevel(logging.ERROR)  # Else each car tells of each reconnect.
    operator, fleet = (Client(Credentials(**credentials[name]), api=api, link=link) for name in CLIENTS)
    async with (
        simulation.running(home, vehicles) as road,
        Application("road-operator", operator) as app,
        fleet,
        contextlib.aclosing(Story(road, fleet)) as story,
        asyncio.TaskGroup() as tasks,
    ):
        for service in (AWARENESS, WARNINGS):
            await app.subscribe(service, keep=True)  # After Ctrl-C, no server is left to delete it.
        listening = tasks.create_task(app.serve(story.operator_hears))
        await story.tell()
        listening.cancel()


class Story:
    def __init__(self, road: Simulation, fleet: Client) -> None:
        self.road, self.cars = road, Cars(fleet, self._arrived)
        self.audit: Audit | None = None
        self.broken = ""  # The car that stands.
        self.cams = 0  # That the road operator has got.
        self._changed = asyncio.Event()
        self._next_step = 0.0

    async def aclose(self) -> None:
        await self.cars.close()

    def operator_hears(self, notification: Incoming) -> None:
        self.cams += isinstance(notification, Uplink) and notification.service == AWARENESS

    def _arrived(self, name: str, frame: Document) -> None:
        if self.audit and frame["type"] != "ack":
            self.audit.hear(name, frame)
            self._changed.set()

    async def tell(self) -> None:
        await self._drive(1)
        self._say(
            "SUMO drives the A10 south of Berlin. Each car sends a CAM a second, and no other position."
        )
        while self.road.time < simulation.END - 2 * (BEFORE + STANDING + AFTER):
            await self._drive(BEFORE)
            middle = (
                n for edge in simulation.MIDDLE for n, car in self.road.cars.items() if car.edge == edge
            )
            if name := next(middle, None):
                await self._breakdown(name)
        self._say("The scenario has ended.")

    async def _breakdown(self, name: str) -> None:
        print()
        self._say(f"{len(self.road.cars)} cars drive at {self._speed(self.road.cars)}. {name} breaks down.")
        self.broken = name
        while self.road.cars[name].speed > 0:
            await self._drive(1)
        car, place = self.cars.online[name], self.road.cars[name]
        event = partial(
            breakdown_denm,
            car.station,
            self.road.time,
            place.lat,
            place.lon,
            distance=RADIUS,
            validity=VALIDITY,
        )
        send = partial(car.vehicle.send, WARNINGS)

        denm = event()
        self.audit = audit = Audit(cast(payloads.Denm, payloads.read(denm)), name)
        self._say(f"It stands, and sends {len(denm)} bytes every second: {payloads.describe(denm)}.")
        inside = audit.see(self.road.cars)
        await send(denm)
        await self._until(lambda: inside <= audit.copies.keys())
        self._say(f"The server relays it to {len(audit.copies)} cars, which drive at {self._speed(inside)}.")
        for second in range(1, STANDING + 1):
            await self._drive(1)
            await send(denm)  # As a real station repeats it.
            if second % REPORT_EVERY == 0:
                self._report(audit)

        self._say(f"{name} drives on, and cancels its DENM.")
        self.broken, cancelled = "", time.monotonic()
        await send(event(cancel=True))
        away = audit.copies.keys() - self.road.cars.keys()
        async with self.cars.back_online(away):
            await self._until(lambda: audit.copies.keys() <= audit.withdrawn)
            took = time.monotonic() - cancelled
        also = f" {len(away)} had left the map, and got it on reconnecting." if away else ""
        self._say(f"The server withdraws it from {len(audit.withdrawn)} cars in {took:.1f} s.{also}")
        for _ in range(AFTER // REPORT_EVERY):
            await self._drive(REPORT_EVERY)
            self._report(audit)
        self._conclude(audit)
        self.audit = None

    async def _drive(self, seconds: int) -> None:
        for _ in range(seconds):
            await asyncio.sleep(self._next_step - time.monotonic())
            self._next_step = time.monotonic() + 1
            await self._step()

    async def _step(self) -> None:
        limits = {name: CAREFUL for name, car in self.cars.online.items() if car.hazards.live()}
        await self.road.step(limits | {self.broken: 0})
        audit = self.audit
        if audit and audit.sender == self.broken:
            entered = audit.see(self.road.cars)
            await self.cars.follow(self.road.cars)
            await self._until(lambda: entered <= audit.copies.keys())
        else:
            await self.cars.follow(self.road.cars)

    async def _until(self, done: Callable[[], bool]) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE):
                while not done():
                    self._changed.clear()
                    await self._changed.wait()

    def _report(self, audit: Audit) -> None:
        others = self.road.cars.keys() - audit.copies.keys() - {audit.sender}
        self._say(
            f"  The {len(audit.copies)} cars that got it drive at {self._speed(audit.copies)}, "
            f"and the other {len(others)} at {self._speed(others)}."
        )

    def _conclude(self, audit: Audit) -> None:
        if delays := sorted(1000 * each for each in audit.delays.values()):
            self._say(
                f"The DENM reached a car in the circle after {statistics.median(delays):.0f} ms (median), "
                f"and {delays[-1]:.0f} ms at most. The road operator has got {self.cams:,} CAMs."
            )
        self._say(audit.verdict())

    def _speed(self, names: Collection[str]) -> str:
        """The mean of those that are still on the map."""
        speeds = [self.road.cars[name].speed for name in names if name in self.road.cars]
        return f"{3.6 * statistics.fmean(speeds):.0f} km/h" if speeds else "no known speed"

    def _say(self, text: str) -> None:
        minutes, seconds = divmod(self.road.time - simulation.START, 60)
        print(f"{minutes:2}:{seconds:02}  {text}", flush=True)
