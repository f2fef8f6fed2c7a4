"""One drive along the road, on a fresh server of either side."""

import asyncio
import math
import random
import time
from collections import Counter, deque
from contextlib import closing
from typing import NamedTuple

from benchmarks import stage
from benchmarks.measuring import Run, Sizes
from benchmarks.road import parties
from benchmarks.road.ledger import SPEED, Hazard, Ledger, Road, spread
from benchmarks.road.parties import CAMS, DENMS, on_schedule, wait_for
from benchmarks.road.sides import Broker, Ours

CHANGES = 10  # Hazards that are raised each second, and as many are ended.
WARM_UP = 3
MOST_WRITES = 2500  # A second. Beyond that, a vehicle sends several CAMs in one write.
UNANSWERED = 2000  # CAMs in all, while the rate that we carry is measured. Fewer would leave batches small.
SETTINGS = {"VAE_READ_PAYLOADS": f"{CAMS},{DENMS}"}


class Result(NamedTuple):
    median: float
    worst: float  # The 99th percentile.
    faults: Counter[str]
    frames: float = 0  # Hazards and their ends that vehicles got. This and the next three are rates.
    cams_sent: float = 0
    cams_forwarded: float = 0
    cams_refused: float = 0
    denms: tuple[float, float] = (math.inf, math.inf)


class Drive:
    """Without CAMs, the road is quiet: the vehicles are parked, and there are only the new hazards."""

    def __init__(self, run: Run, side: Ours | Broker, cam_rate: float) -> None:
        self.run, self.side, self.sizes, self.cam_rate = run, side, side.sizes, cam_rate
        self.road = Road(self.sizes.vehicles, self.sizes.road_km * 1000, SPEED if cam_rate else 0)
        self.seconds = WARM_UP + self.sizes.seconds
        self.cams_sent = 0
        self._burst = max(1, math.ceil(cam_rate / max(MOST_WRITES, self.sizes.vehicles)))
        self._live: deque[Hazard] = deque()
        self._chance = random.Random(23286)  # Of the new hazards, which are the same on every drive.

    async def prepare(self) -> None:
        chance = random.Random(24486)
        standing = self.sizes.hazards if self.cam_rate else 0
        self._live.extend(Hazard(n, chance.uniform(0, self.road.length)) for n in range(standing))
        await parties.set_up(map(self.side.raise_hazard, self._live), 4 if isinstance(self.side, Ours) else 1)
        await self.side.join([self.road.place(n, 0)[0] for n in range(self.sizes.vehicles)])
        parked = Ledger(self.road, self._live, self.sizes.radius, 0)
        await wait_for(lambda: not parked.missed(), self.sizes.patience)
        await asyncio.sleep(1)  # Their answers and reports are stored.

    async def go(self, denm_rate: float = 0) -> tuple[Result, Ledger]:
        side = self.side
        side.set_off, side.frames = time.monotonic(), 0
        for hazard in self._live:
            hazard.arrivals = dict.fromkeys(hazard.arrivals, 0.0)
        with self.run.timing():
            await asyncio.gather(
                on_schedule(CHANGES, self.seconds, self._raise),
                self._end_hazards(),
                on_schedule(self.cam_rate / self._burst, self.seconds, self._send_cam),
                on_schedule(denm_rate, self.seconds, self._send_denm),
            )
            rates = [each / side.now() for each in (side.frames, self.cams_sent, side.cams_forwarded)]
            await asyncio.sleep(0.5)  # The last hazards arrive before the ledger keeps the generator busy.
        ledger = Ledger(self.road, side.hazards.values(), self.sizes.radius, self.seconds)
        await wait_for(lambda: not ledger.missed(), self.sizes.patience)
        faults = Counter(
            {"missed vehicles": ledger.missed(), "lost connections": sum(v.lost for v in side.vehicles)}
        )
        return Result(*spread(ledger.times_ms()), faults, *rates), ledger

    def _raise(self, count: int) -> None:
        along, timed = self._chance.uniform(0, self.road.length), count >= WARM_UP * CHANGES
        self._live.append(hazard := Hazard(self.sizes.hazards + count, along, self.side.now(), timed=timed))
        self.side.raise_hazard(hazard)

    async def _end_hazards(self) -> None:
        if self.cam_rate:
            await asyncio.sleep(0.5 / CHANGES)
            await on_schedule(
                CHANGES, self.seconds, lambda _: self._live and self.side.end_hazard(self._live.popleft())
            )

    def _send_cam(self, count: int) -> None:
        vehicle = count % self.sizes.vehicles
        along, eastward = self.road.place(vehicle, self.side.now())
        self.side.send_cam(vehicle, along, parties.cam(vehicle, along, eastward, SPEED), self._burst)
        self.cams_sent += self._burst

    def _send_denm(self, count: int) -> None:
        vehicle = count * 37 % self.sizes.vehicles
        self.side.send_denm(vehicle, count, self.road.place(vehicle, self.side.now())[0])


async def ours(run: Run, sizes: Sizes, cam_rate: float, overloaded: bool = False) -> Result:
    """Drives through our server. Only an overloaded one may refuse CAMs, or be late with them."""
    async with run.briefly(**SETTINGS) as server:
        with closing(Ours(sizes, server)) as side:
            drive = Drive(run, side, cam_rate)
            await drive.prepare()
            result, ledger = await drive.go(denm_rate=CHANGES if overloaded else 0)
            refused = side.answers["refused"] / drive.seconds
            await side.application.finish()

            def outstanding() -> Counter[str]:
                cams = 0 if overloaded else max(0, drive.cams_sent - side.cams_forwarded)
                return Counter({"CAMs not forwarded": cams, "DENMs not forwarded": side.denms.missing()})

            await wait_for(
                lambda: not (outstanding().total() or any(each.lacks_report for each in ledger.hazards)),
                sizes.patience,
            )
            faults = result.faults + outstanding() + ledger.broken_promises()
            faults += side.application.faults + parties.errors_among(side.answers)
            return result._replace(faults=faults, cams_refused=refused, denms=spread(side.denms.times_ms()))


async def mosquitto(run: Run, sizes: Sizes, cam_rate: float) -> Result:
    with stage.mosquitto() as port, closing(Broker(sizes, port)) as side:
        await side.connect()
        drive = Drive(run, side, cam_rate)
        await drive.prepare()
        result, _ = await drive.go()
        await wait_for(lambda: side.cams_forwarded >= drive.cams_sent, sizes.patience)
        result.faults["CAMs not forwarded"] = max(0, drive.cams_sent - side.cams_forwarded)
        return result


async def carried(run: Run, sizes: Sizes, seconds: float = 5) -> float:
    """CAMs a second that reach the subscriber, while each answer makes its vehicle send another."""
    road, loop = Road(sizes.vehicles, sizes.road_km * 1000, 0), asyncio.get_running_loop()
    places = [road.place(n, 0) for n in range(sizes.vehicles)]

    def keep_sending(car: parties.Car, payload: bytes) -> None:
        car.answered = lambda outcome: (
            car.uplink(CAMS, payload)
            if outcome == "stored"
            else loop.call_later(0.1, car.uplink, CAMS, payload)
        )
        car.uplink(CAMS, payload, math.ceil(UNANSWERED / sizes.vehicles))

    async with run.briefly(**SETTINGS) as server:
        with closing(Ours(sizes, server)) as side:
            await side.join([along for along, _ in places])
            for number, car in enumerate(side.vehicles):
                keep_sending(car, parties.cam(number, *places[number], SPEED))
            await asyncio.sleep(2)
            before, started = side.cams_forwarded, time.monotonic()
            with run.timing():
                await asyncio.sleep(seconds)
            return (side.cams_forwarded - before) / (time.monotonic() - started)
