"""The loads. Each takes whichever server speaks its protocol, ours or a baseline."""

import asyncio
import base64
import json
import secrets
import struct
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import count
from statistics import median
from typing import Any, NamedTuple

import orjson

from benchmarks import load
from benchmarks.stage import PAYLOAD, Stage, in_batches, until

PADDING = secrets.token_bytes(292)
Take = Callable[[str], None]
Listen = Callable[[Take], None]  # Has each payload that arrives passed to the function.


def stamped() -> str:
    """A payload of 300 bytes that starts with the time."""
    return base64.b64encode(struct.pack("d", time.monotonic()) + PADDING).decode()


def age_ms(payload: str) -> float:
    return (time.monotonic() - struct.unpack_from("d", base64.b64decode(payload[:12]))[0]) * 1000


async def request_rate(port: int, request: bytes, seconds: float, connections: int = 16) -> float:
    return await call_rate(
        {await load.HttpClient().connect(port): request for _ in range(connections)}, seconds
    )


async def call_rate(requests: dict[Any, bytes], seconds: float) -> float:
    """Successes per second, with each connection sending its next request once it has an answer."""
    started = time.monotonic()

    async def repeat(client: Any, request: bytes) -> int:
        for done in count(1):
            await client.call(request)
            if time.monotonic() > started + seconds:
                client.close()
                return done
        raise AssertionError

    return sum(await asyncio.gather(*map(repeat, requests, requests.values()))) / (time.monotonic() - started)


async def uplink_rate(vehicles: Sequence[load.Vehicle], receiver: load.Receiver, each: int) -> float:
    """Messages per second, from the first frame to the last notification. Refused ones are sent again."""
    arrivals: list[float] = []
    receiver.got = lambda body: arrivals.append(time.monotonic())
    frame = load.masked(orjson.dumps({"type": "uplink", "id": "1", "serviceId": "up", "payload": PAYLOAD}))
    started = time.monotonic()
    for _ in range(each):
        for vehicle in vehicles:
            vehicle.transport.write(frame)
    loop = asyncio.get_running_loop()
    for vehicle in vehicles:
        vehicle.refused = partial(
            lambda own, wait: loop.call_later(wait, own.transport.write, frame), vehicle
        )
    await until(lambda: len(arrivals) >= each * len(vehicles))
    return len(arrivals) / (arrivals[-1] - started)


async def fan_out_ms(listeners: Sequence[Any], send: Callable[[], Awaitable[object]]) -> float:
    """They answer once all have it. Here they share one core, and answering at once would be the limit."""
    arrivals: list[float] = []
    frames: list[dict[str, Any]] = []
    for listener in listeners:
        listener.arrivals, listener.got = arrivals, frames.append
    started = time.monotonic()
    await send()
    await until(lambda: len(arrivals) >= len(listeners))
    await until(lambda: all(b"payload" in listener.buffer for listener in listeners))
    for listener in listeners:
        listener.arrivals = None
        listener.data_received(b"")
    if {frame["payload"] for frame in frames} != {PAYLOAD} or len(frames) != len(listeners):
        raise RuntimeError("Not every listener got the message once.")
    return (arrivals[-1] - started) * 1000


async def one_at_a_time(send: Callable[[str], Any], listen: Listen) -> float:
    """The median milliseconds of 30 messages, a tenth of a second apart."""
    ages: list[float] = []
    listen(lambda payload: ages.append(age_ms(payload)))
    for _ in range(30):
        await asyncio.sleep(0.1)
        if (sending := send(stamped())) is not None:
            await sending
    await until(lambda: len(ages) >= 30)
    return median(ages)


async def paced(rate: float, seconds: float, act: Callable[[int], object]) -> None:
    """On schedule, however slowly the server answers."""
    started, total = time.monotonic(), int(rate * seconds)
    for number in range(total):
        if (early := started + number / rate - time.monotonic()) > 0.001:
            await asyncio.sleep(early)
        act(number)


class Poster:
    """Sends each request at once, on another connection if all are busy."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.idle: list[load.HttpClient] = []
        self.calls: list[asyncio.Task[None]] = []

    def post(self, request: bytes) -> None:
        self.calls.append(asyncio.create_task(self._call(request)))

    async def _call(self, request: bytes) -> None:
        self.idle = [client for client in self.idle if not client.lost]
        client = self.idle.pop() if self.idle else await load.HttpClient().connect(self.port)
        await client.call(request)
        self.idle.append(client)

    async def finish(self) -> None:
        await asyncio.gather(*self.calls)
        for client in self.idle:
            client.close()


class City(NamedTuple):
    """Square areas in a grid, each with a subscription, and vehicles spread evenly over them."""

    stage: Stage
    paths: list[str]
    vehicles: list[load.Vehicle]

    @staticmethod
    def centre(area: int) -> dict[str, Any]:
        return {"type": "position", "lat": 40.005 + area // 100 / 100, "lon": 10.005 + area % 100 / 100}

    @classmethod
    async def build(cls, stage: Stage, areas: int) -> "City":
        features = []
        for area in range(areas):
            at = cls.centre(area)
            ring = [
                [at["lon"] + x * 0.005, at["lat"] + y * 0.005]
                for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))
            ]
            features.append({"id": f"area-{area}", "geometry": {"type": "Polygon", "coordinates": [ring]}})
        file = stage.server.folder / "areas.geojson"
        file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        stage.server.vae("importareas", file)
        subscribing = (
            asyncio.to_thread(stage.subscribe, "city", geoId=f"area-{area}") for area in range(areas)
        )
        return cls(stage, await in_batches(subscribing), [])

    async def populate(self, vehicles: int) -> None:
        joining = (
            self.stage.vehicle(f"car-{n}", "city", self.centre(n % len(self.paths))) for n in range(vehicles)
        )
        self.vehicles.extend(await in_batches(joining))

    async def drive(self, uplinks: int, downlinks: int, seconds: float) -> tuple[list[float], list[float]]:
        """At these rates, with a position before each uplink. Returns the latencies up and down, in ms."""
        up: list[float] = []
        down: list[float] = []
        reports: list[bytes] = []
        poster, stage = Poster(self.stage.port), self.stage
        stage.receiver.got = lambda body: (
            up.append(age_ms(orjson.loads(body)["payload"]))
            if body.startswith(b"{")
            else reports.append(body)
        )
        for vehicle in self.vehicles:
            vehicle.got = lambda frame: down.append(age_ms(frame["payload"]))

        def uplink(number: int) -> None:
            number %= len(self.vehicles)
            position = self.centre(number % len(self.paths))
            position["lat"] += secrets.randbelow(1000) / 1e6
            self.vehicles[number].send(position)
            self.vehicles[number].send(
                {"type": "uplink", "id": "1", "serviceId": "city", "payload": stamped()}
            )

        def downlink(number: int) -> None:
            area = number * 7 % len(self.paths)
            body = {"geoId": f"area-{area}", "payload": stamped()}
            poster.post(load.post(self.paths[area], body, stage.app.token))

        await asyncio.gather(paced(uplinks, seconds, uplink), paced(downlinks, seconds, downlink))
        await poster.finish()
        sent = int(downlinks * seconds)
        expected = int(uplinks * seconds), sent * len(self.vehicles) // len(self.paths), sent
        await until(lambda: all(len(got) >= n for got, n in zip((up, down, reports), expected, strict=True)))
        return up, down

    def close(self) -> None:
        for vehicle in self.vehicles:
            vehicle.close()
