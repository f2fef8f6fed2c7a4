"""A crowd that relays CAMs, which carry no promise, and DENMs, which must reach all of it."""

import asyncio
import random
import time
from itertools import count
from typing import Any

from apps.core import payloads
from benchmarks.chaos.bulk import BareVehicle
from benchmarks.chaos.parties import World
from benchmarks.chaos.vehicles import Vehicle
from tests.support.configurations import Place
from tests.support.parties import b64

CAM, DENM = "36", "37"
LENGTH = 400  # Metres, so that each hears all.
CALM_RATE = 4  # CAMs a second, from the whole crowd.
JAM_RATE = 2  # CAMs a second, from each of it.
JAM_SECONDS = 10.0
DENM_INTERVAL = 2.0


class Neighbour(BareVehicle):
    def __init__(self, crowd: "Crowd", number: int, position: dict[str, float]) -> None:
        super().__init__(crowd.world, f"jam-{number}", [CAM, DENM], {"type": "position", **position})
        self.crowd, self.number, self.position = crowd, number, position
        self.stream = "relayed denm", self.ue_id

    def record(self, frame: dict[str, Any]) -> None:
        if frame["serviceId"] == CAM:
            self.crowd.cams_heard += 1
        elif frame["payload"] in self.crowd.denms:
            self.world.ledger.arrive(self.stream, self.crowd.denms[frame["payload"]])
        else:
            self.world.complaints.append(f"{self.ue_id} got a DENM that nobody sent")

    def send_cam(self) -> None:
        if self.ready.is_set() and not self.socket.lost:
            cam = payloads.cam(self.number, **self.position, speed=0)
            self.socket.send({"type": "uplink", "serviceId": CAM, "payload": b64(cam)})


class Crowd(Vehicle):
    """The broken-down vehicle that causes the jam, and those that stand behind it."""

    def __init__(self, world: World, size: int) -> None:
        super().__init__(world, "breakdown", DENM)
        self.place = Place()
        self.neighbours = [Neighbour(self, n, self.place.north(LENGTH * (n + 1) / size)) for n in range(size)]
        self.denms: dict[str, int] = {}  # Their numbers, by payload.
        self.cams_heard = 0

    def _record(self, frame: dict[str, Any]) -> None:
        self.world.complaints.append(f"The sender of the DENMs got {frame}")

    async def send(self) -> None:
        await self.ready.wait()
        await asyncio.gather(self._warn(), self._send_cams(CALM_RATE))

    async def jam(self, *_: object) -> None:
        """A fault: every vehicle sends CAMs."""
        before = self.cams_heard
        await self._send_cams(JAM_RATE * len(self.neighbours), JAM_SECONDS)
        print(f"  In the jam, {self.cams_heard - before:,} CAMs were heard")
        if self.cams_heard == before:
            self.world.complaints.append("No CAM was relayed in the jam")

    async def _send_cams(self, rate: float, seconds: float = float("inf")) -> None:
        began = time.monotonic()
        for sent in count(1):
            if not self.world.sending or time.monotonic() > began + seconds:
                return
            random.choice(self.neighbours).send_cam()
            await asyncio.sleep(began + sent / rate - time.monotonic())

    async def _warn(self) -> None:
        """Each DENM updates the one before and so replaces it. It therefore waits until all have that."""
        world, streams = self.world, [each.stream for each in self.neighbours]
        tracks, made_at = list(map(world.ledger.open, streams)), 0.0
        for number in count():
            if not world.sending:
                return
            made_at = max(time.time(), made_at + 0.01)
            place = self.place.north(0)
            denm = b64(payloads.denm(0, 1, **place, cause=94, distance=500, reference_time=made_at))
            self.denms[denm] = number
            await self._insist({"type": "uplink", "serviceId": DENM, "payload": denm})
            for stream in streams:
                world.ledger.accept(stream, number)
            while any(track.on_their_way for track in tracks):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            await world.rest(streams[0], DENM_INTERVAL)
