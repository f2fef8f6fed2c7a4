"""Each of SUMO's cars has a connection of its own, and tells its position only by CAMs."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from itertools import count

from apps.console.demo.application_server import AWARENESS, WARNINGS
from apps.console.demo.hazards import KnownHazards
from apps.console.demo.motorway.simulation import State
from apps.core.payloads import cam
from vaeclient import Client, Problem, VaeError, Vehicle
from vaeclient.documents import Document

Tap = Callable[[str, Document], None]


class Car:
    def __init__(self, name: str, station: int, client: Client, tap: Tap) -> None:
        self.station, self.hazards = station, KnownHazards()
        self.vehicle = Vehicle(
            name,
            client,
            services=[WARNINGS],
            trace=lambda way, frame: tap(name, frame) if way == "received" else None,
        )
        self._listening: asyncio.Task[None] | None = None

    async def connect(self) -> None:
        await self.vehicle.__aenter__()
        self._listening = asyncio.create_task(self._listen())

    async def _listen(self) -> None:
        with contextlib.suppress(VaeError):  # Its next CAM meets the same.
            await self.vehicle.serve(self.hazards.note)

    async def tell(self, state: State) -> None:
        message = cam(self.station, state.lat, state.lon, speed=state.speed, heading=state.heading)
        with contextlib.suppress(Problem):  # An operator has revoked the subscription.
            await self.vehicle.send(AWARENESS, message)

    async def close(self) -> None:
        await self.vehicle.close()
        if self._listening:
            await self._listening


class Cars:
    def __init__(self, client: Client, tap: Tap) -> None:
        self._client, self._tap, self._stations = client, tap, count(1)
        self.online: dict[str, Car] = {}

    def _new(self, name: str) -> Car:
        return Car(name, next(self._stations), self._client, self._tap)

    async def follow(self, states: Mapping[str, State]) -> None:
        """Returns once the server has each car's CAM."""
        gone = [self.online.pop(name) for name in self.online.keys() - states.keys()]
        new = {name: self._new(name) for name in states if name not in self.online}
        self.online |= new

        async def tell(name: str) -> None:
            if name in new:
                await new[name].connect()
            await self.online[name].tell(states[name])

        try:
            async with asyncio.TaskGroup() as tasks:
                for name in states:
                    tasks.create_task(tell(name))
        finally:
            await _close(gone)

    @contextlib.asynccontextmanager
    async def back_online(self, names: Iterable[str]) -> AsyncIterator[None]:
        """For cars that have driven off the map."""
        cars = [self._new(name) for name in names]
        try:
            for car in cars:
                await car.connect()
            yield
        finally:
            await _close(cars)

    async def close(self) -> None:
        await _close(self.online.values())


async def _close(cars: Iterable[Car]) -> None:
    await asyncio.gather(*(car.close() for car in cars))
