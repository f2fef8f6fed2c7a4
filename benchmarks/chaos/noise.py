"""A second tenant with many subscriptions, whose vehicles send bursts of uplinks."""

import asyncio
import contextlib
from itertools import count
from typing import Any

import orjson

from benchmarks import load
from benchmarks.chaos.bulk import PATIENCE, BareVehicle, Poster, number_in, payload
from benchmarks.chaos.parties import World
from benchmarks.stage import until
from tests.support.parties import SUBSCRIPTIONS

SERVICE = "noisy"
APP, DEVICE = "noisy app", "noisy device"  # Its tokens in the world.
VEHICLES = 2
RECEIVERS = 5
SMALL_BURST, LARGE_BURST = 3, 100  # Uplinks of each vehicle, sent without waiting for an answer.
CALM_RATE = 20  # Notifications a second, on average.


class NoisyVehicle(BareVehicle):
    """It repeats nothing, so only an uplink with an `ack` must arrive."""

    def __init__(self, world: World, ue_id: str) -> None:
        super().__init__(world, ue_id, [SERVICE], token=DEVICE)
        self.numbers = count()
        self.unanswered: set[int] = set()
        self.refusals_are_final = False  # In an outage, the answer to a commit can be lost.

    def record(self, frame: dict[str, Any]) -> None:
        self.world.complaints.append(f"{self.ue_id} got {frame}")

    def answered(self, frame: dict[str, Any]) -> None:
        if not frame.get("id", "").startswith("u-"):
            return
        number, copies = int(frame["id"][2:]), self.world.ledger.copies
        self.unanswered.discard(number)
        if frame["type"] == "ack":
            copies.accept((self.ue_id, number))
        elif frame["problem"]["status"] != 503:
            self.world.complaints.append(f"{self.ue_id} was answered {frame}")
        elif self.refusals_are_final and "retryAfter" in frame:
            copies.refused.add((self.ue_id, number))

    async def burst(self, size: int) -> None:
        await self.ready.wait()
        link, numbers = self.socket, [next(self.numbers) for _ in range(size)]
        self.unanswered.update(numbers)
        for number in numbers if not link.lost else ():
            frame = {"type": "uplink", "id": f"u-{number}", "serviceId": SERVICE, "msgId": str(number)}
            link.send(frame | {"payload": payload(number)})
        try:
            await until(lambda: link.lost or self.unanswered.isdisjoint(numbers), 4 * PATIENCE)
        except TimeoutError:
            self.world.complaints.append(f"{self.ue_id} got no answer to a burst of {size}")
        self.unanswered.difference_update(numbers)


class NoisyTenant:
    def __init__(self, world: World, subscriptions: int) -> None:
        self.world, self.subscriptions = world, subscriptions
        self.vehicles = [NoisyVehicle(world, f"noisy-{number}") for number in range(VEHICLES)]

    async def subscribe(self) -> None:
        world, receiver = self.world, load.Receiver()
        receiver.got = self.notified
        await receiver.start()
        world.servers.append(receiver.server)
        with contextlib.closing(await Poster().connect(world.web_ports[0])) as poster:
            for number in range(self.subscriptions):
                uri = f"{receiver.root}/{number % RECEIVERS}"
                body = {"appSerId": f"noisy-{number}", "serviceId": SERVICE, "notifUri": uri}
                status, location = await poster.ask(load.post(SUBSCRIPTIONS, body, world.tokens[APP]))
                if status != 201:
                    raise RuntimeError(f"A subscription of the noisy tenant was answered {status}.")
                world.ledger.copies.subscriptions.add(location)

    def notified(self, text: bytes) -> None:
        body = orjson.loads(text)
        self.world.ledger.copies.arrive((body["ueId"], number_in(body)), body["resourceUri"])

    async def send(self) -> None:
        while self.world.sending:
            await asyncio.gather(*(each.burst(SMALL_BURST) for each in self.vehicles))
            with contextlib.suppress(TimeoutError):
                pause = VEHICLES * SMALL_BURST * self.subscriptions / CALM_RATE
                await until(lambda: not self.world.sending, pause)

    async def flood(self, *_: object) -> None:
        """A fault. It ends with the last answer, while the notifications still wait."""
        for each in self.vehicles:
            each.refusals_are_final = True
        await asyncio.gather(*(each.burst(LARGE_BURST) for each in self.vehicles))
        for each in self.vehicles:
            each.refusals_are_final = False
