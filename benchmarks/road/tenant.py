"""The row in which one tenant's uplinks each go to many subscriptions, while another tenant is timed."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator

import orjson

from benchmarks import load, traffic
from benchmarks.measuring import Line, Run
from benchmarks.road import parties
from benchmarks.road.ledger import spread
from benchmarks.road.parties import Application, Car, Stopwatch, on_schedule, wait_for
from benchmarks.stage import PAYLOAD, Stage
from tests.support.parties import SUBSCRIPTIONS, OAuthClient

RATE, BURST_SECONDS, NOISY_VEHICLES = 20, 2, 100


class Tenants:
    def __init__(self, run: Run, ours: Stage) -> None:
        self.run, self.ours, self.path = run, ours, ours.subscribe("calm")
        self.application = Application(ours.port, run.sizes.patience)
        self.faults: Counter[str] = Counter()
        self.noisy_answers: Counter[str] = Counter()
        self.noisy_notifications = 0
        self.car = Car("calm", Counter())
        self.noisy_cars = [Car(f"noisy-{n}", self.noisy_answers) for n in range(NOISY_VEHICLES)]
        self._up = Stopwatch()
        run.receiver.got = self._notified

    async def prepare(self) -> None:
        ours = self.ours
        app, fleet = [await asyncio.to_thread(OAuthClient, ours.server, role) for role in ("app", "device")]
        bodies = (
            {"appSerId": "as-2", "serviceId": "noisy", "notifUri": f"{self.run.receiver.root}/noisy/{n}"}
            for n in range(self.run.sizes.subscriptions)
        )
        await parties.set_up(
            (self.application.send(load.post(SUBSCRIPTIONS, each, app.token)) for each in bodies), 4
        )
        await parties.set_up(car.join(ours, fleet.token, ["noisy"], 0) for car in self.noisy_cars)
        await parties.set_up([self.car.join(ours, ours.fleet.token, ["calm"], 0)])

    def _notified(self, body: bytes) -> None:
        if self.run.receiver.head.startswith(b"POST /noisy"):
            self.noisy_notifications += 1
        elif body.startswith(b"{"):
            self._up.stop(orjson.loads(body)["payload"])
        else:
            self.faults["false reports"] += body != b'"SUCCESS"'

    async def make_noise(self) -> None:
        await on_schedule(
            self.run.sizes.uplinks / BURST_SECONDS,
            BURST_SECONDS,
            lambda count: self.noisy_cars[count % NOISY_VEHICLES].uplink("noisy", PAYLOAD.encode()),
        )

    async def time_calm(self, seconds: float) -> list[tuple[float, float]]:
        """The median and the 99th percentile of the calm tenant's uplinks, and those of its downlinks."""
        up, down = Stopwatch(), Stopwatch()
        self._up = up
        self.car.got = lambda frame: down.stop(frame["payload"])

        def send(count: int) -> None:
            if count % 2:
                self.car.uplink("calm", up.start(traffic.stamped()).encode())
            else:
                body = {"ueId": self.car.ue_id, "payload": down.start(traffic.stamped())}
                self.application.send(load.post(self.path, body, self.ours.app.token))

        with self.run.timing():
            await on_schedule(2 * RATE, seconds, send)
        await wait_for(lambda: not (up.missing() or down.missing()), self.run.sizes.patience)
        await self.application.finish()
        self.faults.update({"missing uplinks": up.missing(), "missing downlinks": down.missing()})
        return [spread(up.times_ms()), spread(down.times_ms())]


async def tenant(run: Run) -> AsyncIterator[Line]:
    async with run.briefly() as ours:
        tenants = Tenants(run, ours)
        await tenants.prepare()
        await tenants.time_calm(1)  # It warms the server up.
        quiet, memory = await tenants.time_calm(run.sizes.seconds), parties.peak_megabytes(ours)
        busy, _ = await asyncio.gather(tenants.time_calm(run.sizes.seconds), tenants.make_noise())
        for way, beside, alone in zip(("uplink", "downlink"), busy, quiet, strict=True):
            yield Line(f"Another tenant's {way}: p99, beside quiet", beside[1], "ms", alone[1])
            yield Line("Its median, beside quiet", beside[0], "ms", alone[0])
        yield Line("The link's peak memory, beside that before", parties.peak_megabytes(ours), "MB", memory)
        for outcome, number in ({"stored": 0} | tenants.noisy_answers).items():
            yield Line(f"The noisy tenant's uplinks so far: {outcome}", number, "", run.sizes.uplinks)
        yield Line("Its notifications so far", tenants.noisy_notifications, "")
        for line in parties.fault_lines(tenants.faults + tenants.application.faults, "The other tenant"):
            yield line
        for car in (tenants.car, *tenants.noisy_cars):
            car.close()
