"""The two ways to run the road: through our server, and through Mosquitto with tile topics."""

import asyncio
import re
import time
from collections import Counter
from typing import Any

import orjson

from benchmarks import load
from benchmarks.measuring import Sizes
from benchmarks.road import parties
from benchmarks.road.ledger import Hazard, coordinates
from benchmarks.road.parties import CAMS, DENMS, Application, Car, Stopwatch
from benchmarks.stage import Stage
from tests.support.parties import from_now

RELATED = re.compile(rb"\r\nlink: *<https?://[^/]+([^>]+)>", re.IGNORECASE)
ZOOM = 16  # A tile is 410 m wide here.
ROAD_OPERATOR = 4_000_000  # The station of the hazards' DENMs.


class Side:
    """The vehicles, the sender of hazards and the subscriber to CAMs, with what they have got."""

    def __init__(self, sizes: Sizes) -> None:
        self.sizes = sizes
        self.set_off = time.monotonic()
        self.hazards: dict[str, Hazard] = {}  # By payload.
        self.vehicles: list[Any] = []
        self.frames = self.cams_forwarded = 0

    def now(self) -> float:
        return time.monotonic() - self.set_off

    def _describe(self, hazard: Hazard) -> dict[str, str]:
        payload = parties.denm(ROAD_OPERATOR, hazard.number, hazard.along)
        self.hazards[payload] = hazard
        lat, lon = coordinates(hazard.along)
        return {"geoId": f"geo:{lat:.6f},{lon:.6f};u={self.sizes.radius:g}", "payload": payload}

    def _listen(self) -> None:
        for number, vehicle in enumerate(self.vehicles):
            vehicle.got = lambda frame, number=number: self._take(number, frame)

    def _take(self, vehicle: int, frame: dict[str, Any]) -> None:
        self.frames += 1
        if "payload" in frame:
            self.hazards[frame["payload"]].arrive(vehicle, self.now())

    def close(self) -> None:
        for vehicle in self.vehicles:
            vehicle.close()


class Ours(Side):
    def __init__(self, sizes: Sizes, stage: Stage) -> None:
        super().__init__(sizes)
        self.stage, self.application = stage, Application(stage.port, sizes.patience)
        self.answers: Counter[str] = Counter()
        self.denms = Stopwatch()  # Those that vehicles send.
        self._created: dict[Hazard, asyncio.Task[str]] = {}
        self._reports: dict[str, set[str]] = {}  # By path, since a report may overtake the 201.
        self._path, self._until = stage.subscribe(DENMS), from_now(3600)
        stage.subscribe(CAMS)
        stage.receiver.got = self._notified

    async def join(self, places: list[float]) -> None:
        token = self.stage.fleet.token
        self.vehicles = [Car(f"car-{n}", self.answers) for n in range(len(places))]
        self._listen()
        await parties.set_up(
            car.join(self.stage, token, [DENMS], along)
            for car, along in zip(self.vehicles, places, strict=True)
        )

    def raise_hazard(self, hazard: Hazard) -> asyncio.Future[Any]:
        request = load.post(
            self._path, self._describe(hazard) | {"duration": self._until}, self.stage.app.token
        )
        self._created[hazard] = self.application.send(request)
        self._created[hazard].add_done_callback(lambda call: self._follow(hazard, call.result()))
        return self._created[hazard]

    def _follow(self, hazard: Hazard, path: str) -> None:
        hazard.reports = self._reports.setdefault(path, set())

    def end_hazard(self, hazard: Hazard) -> None:
        if self._created[hazard].done() and (path := self._created[hazard].result()):
            hazard.ended = self.now()
            self.application.send(load.delete(path, self.stage.app.token))

    def send_cam(self, vehicle: int, along: float, payload: bytes, times: int) -> None:
        self.vehicles[vehicle].uplink(CAMS, payload, times)

    def send_denm(self, vehicle: int, sequence: int, along: float) -> None:
        self.vehicles[vehicle].uplink(
            DENMS, self.denms.start(parties.denm(vehicle, sequence, along)).encode()
        )

    def _notified(self, body: bytes) -> None:
        notification = orjson.loads(body)
        if isinstance(notification, str):
            path = RELATED.findall(self.stage.receiver.head)[0].decode()
            self._reports.setdefault(path, set()).add(notification)
        elif not self.denms.stop(notification["payload"]):
            self.cams_forwarded += 1


def _tile(along: float) -> int:
    """The column of a web map's tile. The road stays in one row."""
    return int((coordinates(along)[1] + 180) / 360 * 2**ZOOM)


class Broker(Side):
    """A hazard is retained in each tile that it touches, and a vehicle subscribes to its own tile."""

    def __init__(self, sizes: Sizes, port: int) -> None:
        super().__init__(sizes)
        self.port = port
        self._tiles: list[int] = []
        self._sender, self._subscriber = load.MqttClient(), load.MqttClient()

    async def connect(self) -> None:
        self._subscriber.got = self._forwarded
        await parties.set_up(
            [self._sender.join(self.port, "as"), self._subscriber.join(self.port, "cams", "cams/+")]
        )

    async def join(self, places: list[float]) -> None:
        self._tiles = [_tile(along) for along in places]
        self.vehicles = [load.MqttClient() for _ in places]
        self._listen()
        await parties.set_up(
            vehicle.join(self.port, f"car-{n}", f"hazards/{self._tiles[n]}/+")
            for n, vehicle in enumerate(self.vehicles)
        )

    def raise_hazard(self, hazard: Hazard) -> asyncio.Future[Any]:
        return self._sender.ask(self._retain(hazard, orjson.dumps(self._describe(hazard))))

    def end_hazard(self, hazard: Hazard) -> None:
        hazard.ended = self.now()
        self._sender.transport.write(self._retain(hazard, b""))

    def _retain(self, hazard: Hazard, payload: bytes) -> bytes:
        tiles = range(_tile(hazard.along - self.sizes.radius), _tile(hazard.along + self.sizes.radius) + 1)
        return b"".join(
            load.mqtt_publish(f"hazards/{n}/{hazard.number}", payload, retain=True) for n in tiles
        )

    def send_cam(self, vehicle: int, along: float, payload: bytes, times: int) -> None:
        packets = load.mqtt_publish(f"cams/{vehicle}", b'{"payload":"%s"}' % payload) * times
        if (tile := _tile(along)) != (before := self._tiles[vehicle]):
            self._tiles[vehicle] = tile
            packets += load.mqtt_subscribe(f"hazards/{tile}/+") + load.mqtt_unsubscribe(f"hazards/{before}/+")
        if not self.vehicles[vehicle].lost:
            self.vehicles[vehicle].transport.write(packets)

    def _forwarded(self, message: dict[str, Any]) -> None:
        self.cams_forwarded += 1

    def close(self) -> None:
        super().close()
        self._sender.close()
        self._subscriber.close()
