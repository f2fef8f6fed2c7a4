"""The long run's bulk load, on the bare protocols. A stream waits for each answer, which keeps its order."""

import asyncio
import base64
import contextlib
import random
import re
import socket
import time
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any
from urllib.parse import urlsplit

import orjson

from benchmarks import load
from benchmarks.chaos.ledger import Stream
from benchmarks.chaos.parties import HANG, World
from tests.support.parties import SUBSCRIPTIONS, b64

VEHICLES = 400
SERVICE = "38"
UP, DOWN = "bulk uplink", "bulk downlink"
UPLINK_SHARE = 0.8
WINDOW = 6  # Messages of one stream that are acknowledged, and have not arrived or not been reported.
PATIENCE = 15.0  # For an answer. The server gives one within 10 s, also while its stores are silent.
PAUSE = 0.3  # Before a repeat or a reconnect, on average.
LOCATION = re.compile(rb"\r\nlocation: *(\S+)", re.IGNORECASE)
LINK = re.compile(rb"\r\nlink: *<([^>]+)>", re.IGNORECASE)

Hook = Callable[[dict[str, Any]], object]


def payload(number: int) -> str:
    return b64(f"{number:<300}")


def number_in(message: dict[str, Any]) -> int:
    return int(base64.b64decode(message["payload"]))


async def pause() -> None:
    await asyncio.sleep(random.uniform(0.5, 1.5) * PAUSE)


class Poster(load.HttpClient):
    """Its answers are the status and the Location."""

    def parse(self, data: bytes) -> int:
        if not (message := load._http(data)):
            return 0
        location = LOCATION.search(message[0])
        self.answer((int(message[0][9:12]), location[1].decode() if location else ""))
        return message[2]


class Socket(load.Vehicle):
    """Ends when the server refuses or closes it."""

    def __init__(self, ue_id: str, got: Hook, answered: Hook = len) -> None:
        super().__init__(ue_id)
        self.got, self.answered, self.transport = got, answered, None
        self.ended = asyncio.Event()

    def answer(self, value: Any) -> None:
        super().answer(value)
        if value:
            self.answered(value)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self.ended.set()

    def ask(self, data: bytes) -> asyncio.Future[Any]:
        if self.lost:
            raise ConnectionError
        return super().ask(data)

    def parse(self, data: bytes) -> int:
        is_over = data[0] == 0x88 if self.upgraded else not b"HTTP/1.1 101".startswith(data[:12])
        if is_over:
            self.close()
            return len(data)
        return super().parse(data)

    def close(self) -> None:
        if self.transport:
            super().close()


class Receiver(load.Connection):
    """One connection to the bulk load's notifUri. It has the moods of the other receiver."""

    def __init__(self, world: World) -> None:
        super().__init__()
        self.world = world

    def parse(self, data: bytes) -> int:
        if not (message := load._http(data)):
            return 0
        head, body, size = message
        mood = self.world.mood
        if mood == "reset" or not head.startswith(b"POST"):  # After a reset, the server tries HTTP/2 once.
            self.close()
            return len(data)
        if mood == "hang":
            asyncio.get_running_loop().call_later(HANG, self.close)
        elif mood:
            status = mood if mood.isdecimal() else random.choice([500, 502, 503])
            self.transport.write(f"HTTP/1.1 {status} Fault\r\nContent-Length: 0\r\n\r\n".encode())
        else:
            self._record(head, orjson.loads(body))
            self.transport.write(b"HTTP/1.1 204 No Content\r\n\r\n")
        return size

    def _record(self, head: bytes, body: Any) -> None:
        if isinstance(body, str):
            self.world.ledger.report(LINK.findall(head)[0].decode(), body)
        elif not self.world.drops(UP):
            self.world.ledger.arrive((UP, body["ueId"]), number_in(body))


async def subscribe(world: World) -> str:
    """Starts the receiver, and returns the path for deliveries."""
    listener = socket.create_server(("127.0.0.1", 0))
    loop = asyncio.get_running_loop()
    world.servers.append(await loop.create_server(lambda: Receiver(world), sock=listener, backlog=1024))
    uri = f"http://127.0.0.1:{listener.getsockname()[1]}/"
    location, _ = await world.post(SUBSCRIPTIONS, {"appSerId": "bulk", "serviceId": SERVICE, "notifUri": uri})
    return f"{urlsplit(location).path}/message-deliveries"


class BareVehicle:
    """Stays connected, to either link process. It sends the frames of `greeting` after each `register`."""

    def __init__(
        self, world: World, ue_id: str, services: list[str], *greeting: dict[str, Any], token: str = "device"
    ) -> None:
        self.world, self.ue_id, self.services = world, ue_id, services
        self.greeting, self.token = greeting, token
        self.socket = Socket(ue_id, self.record)
        self.ready = asyncio.Event()

    def record(self, frame: dict[str, Any]) -> None:
        raise NotImplementedError

    def answered(self, frame: dict[str, Any]) -> None:
        """Takes each `ack` and `error`."""

    async def stay_connected(self) -> None:
        own = {"serviceIds": self.services, "accepts": ["undelivered"]}
        while True:
            self.socket = Socket(self.ue_id, self.record, self.answered)
            port, token = random.choice(self.world.link_ports), self.world.tokens[self.token]
            # A refused `register` is a RuntimeError. If that lasts, the streams do not recover.
            with contextlib.closing(self.socket), contextlib.suppress(OSError, RuntimeError):
                async with asyncio.timeout(PATIENCE):
                    await self.socket.register(port, token, self.services[0], *self.greeting, **own)
                self.ready.set()
                await self.socket.ended.wait()
            self.ready.clear()
            await pause()

    def drop(self) -> None:
        self.socket.close()


class BulkVehicle(BareVehicle):
    """Its uplinks, and the application server's downlinks to it. `rate` is for both together."""

    def __init__(self, world: World, ue_id: str, deliveries: str, rate: float) -> None:
        super().__init__(world, ue_id, [SERVICE])
        self.deliveries, self.rate = deliveries, rate
        self.poster: Poster | None = None

    def record(self, frame: dict[str, Any]) -> None:
        if frame["type"] == "downlink":
            self.world.ledger.arrive((DOWN, self.ue_id), number_in(frame))
        elif frame["type"] == "undelivered":
            self.world.ledger.fail((UP, self.ue_id), int(frame["msgId"]))

    async def send(self) -> None:
        await self.ready.wait()
        try:
            await asyncio.gather(
                self.stream((UP, self.ue_id), self._uplink, self.rate * UPLINK_SHARE),
                self.stream((DOWN, self.ue_id), self._downlink, self.rate * (1 - UPLINK_SHARE)),
            )
        finally:
            self._hang_up()

    async def stream(self, stream: Stream, send: Callable[[int], Awaitable[bool]], rate: float) -> None:
        world, track, due = self.world, self.world.ledger.open(stream), time.monotonic()
        for number in count():
            # Time that an outage took is not made up for, and chance keeps the vehicles out of step.
            now = time.monotonic()
            due = max(due + random.uniform(0, 2 / rate), now)
            await world.rest(stream, due - now)
            due = min(due, time.monotonic())
            # Polled, since an event would cost something for each message.
            while track.backlog >= WINDOW and world.sending:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            if not world.sending:
                return
            while not await send(number):
                await pause()
            world.ledger.accept(stream, number)

    async def _uplink(self, number: int) -> bool:
        await self.ready.wait()
        link, name = self.socket, str(number)
        frame = {"type": "uplink", "id": name, "serviceId": SERVICE, "msgId": name}
        try:
            async with asyncio.timeout(PATIENCE):
                answer = await link.ask(load.masked(orjson.dumps(frame | {"payload": payload(number)})))
        except OSError:
            link.close()
            return False
        if answer["type"] != "ack" and answer["problem"]["status"] != 503:
            self.world.complaints.append(f"{UP} of {self.ue_id}: number {number} was answered {answer}")
        if "retryAfter" in answer:
            await asyncio.sleep(answer["retryAfter"])
        return answer["type"] == "ack"

    async def _downlink(self, number: int) -> bool:
        body = {"ueId": self.ue_id, "payload": payload(number)}
        with contextlib.suppress(OSError):
            async with asyncio.timeout(PATIENCE):
                if not self.poster or self.poster.lost:
                    self.poster = await Poster().connect(random.choice(self.world.web_ports))
                status, uri = await self.poster.ask(
                    load.post(self.deliveries, body, self.world.tokens["app"])
                )
            if status == 201:
                self.world.ledger.expect_report(uri, (DOWN, self.ue_id), number)
                return True
            if status != 503:
                self.world.complaints.append(f"{DOWN} of {self.ue_id}: number {number} was answered {status}")
        self._hang_up()  # The other web process may do better.
        return False

    def _hang_up(self) -> None:
        if self.poster:
            self.poster.close()
            self.poster = None
