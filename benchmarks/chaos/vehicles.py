"""Vehicles that behave as the docs ask: they repeat what gets no answer."""

import asyncio
import base64
import contextlib
import json
import random
import socket
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any

import aiohttp
from paho.mqtt import client as paho

from benchmarks.chaos.parties import FAULTS, OURSELVES, World
from tests.support.messaging import DELIVER, to
from tests.support.mosquitto import PASSWORD
from tests.support.parties import b64

INTERVAL = 0.3  # Between two messages of one stream.


class Vehicle:
    patience: float | None = None

    def __init__(self, world: World, ue_id: str) -> None:
        self.world, self.ue_id = world, ue_id
        self.socket: Any = None
        self.ready = asyncio.Event()
        self.answers: dict[str, asyncio.Future[dict[str, Any] | None]] = {}
        self.ids = count()

    async def stay_connected(self) -> None:
        """Each connection goes to the other link process."""
        headers = {"Authorization": f"Bearer {self.world.tokens['device']}"}
        for turn in count(random.randrange(2)):
            url = f"{self.world.links[turn % len(self.world.links)]}/link/v1"
            with contextlib.suppress(*FAULTS):
                async with self.world.http.ws_connect(url, headers=headers, heartbeat=10) as self.socket:
                    await self._register()
                    async for message in self.socket:
                        if message.type == aiohttp.WSMsgType.TEXT:
                            await self._receive(message.json())
            self.ready.clear()
            for answer in self.answers.values():
                if not answer.done():
                    answer.set_result(None)
            await asyncio.sleep(0.2)

    def drop(self) -> None:
        with contextlib.suppress(AttributeError, OSError):
            self.socket.get_extra_info("socket").shutdown(socket.SHUT_RDWR)

    async def _write(self, frame: dict[str, Any]) -> None:
        await self.socket.send_json(frame)

    def _answering(self) -> contextlib.AbstractContextManager[None]:
        return self.world.waiting()

    async def _register(self) -> None:
        own = {"ueId": self.ue_id, "serviceIds": ["37"], "accepts": ["undelivered"]}
        await self._write({"type": "register", "id": "r"} | own)

    async def _receive(self, frame: dict[str, Any]) -> None:
        if frame["type"] in ("ack", "error"):
            if (frame["type"], frame.get("id")) == ("ack", "r"):
                self.ready.set()
            elif (answer := self.answers.get(frame.get("id", ""))) and not answer.done():
                answer.set_result(frame)
            return
        if frame["type"] == "downlink":
            self.world.ledger.arrive(("downlink", self.ue_id), int(base64.b64decode(frame["payload"])))
        elif frame["type"] == "message":
            self.world.ledger.arrive(("msgin5g", self.ue_id), int(frame["payload"]))
        elif frame["type"] == "undelivered":
            self.world.ledger.failed.add((("uplink", self.ue_id), int(frame["msgId"])))
        await self._write({"type": "ack", "id": frame["id"]})

    async def _insist(self, frame: dict[str, Any]) -> None:
        while True:
            await self.ready.wait()
            name = str(next(self.ids))
            self.answers[name] = asyncio.get_running_loop().create_future()
            with contextlib.suppress(*FAULTS), self._answering():
                await self._write(frame | {"id": name})
                answer = await asyncio.wait_for(self.answers[name], self.patience)
                if answer and answer["type"] == "ack":
                    break
                if answer and answer["problem"]["status"] != 503 and self.ready.is_set():
                    raise RuntimeError(answer)
            await asyncio.sleep(0.2)
        del self.answers[name]

    async def _uplink(self, number: int) -> None:
        await self._insist(
            {"type": "uplink", "serviceId": "37", "payload": b64(number), "msgId": str(number)}
        )

    async def _downlink(self, number: int) -> None:
        uri, _ = await self.world.post(self.world.deliveries, {"ueId": self.ue_id, "payload": b64(number)})
        self.world.ledger.downlinks[uri] = ("downlink", self.ue_id), number

    async def _msgin5g(self, number: int) -> None:
        ends = {"oriAddr": OURSELVES, "destAddr": to("UE", self.ue_id), "msgId": f"{self.ue_id} {number}"}
        body = ends | {"payload": str(number), "stoAndFwInd": True, "delivStReqInd": True}
        if (await self.world.post(f"{DELIVER}as-message", body))[1].get("status") == "DELY_FAILED":
            self.world.ledger.failed.add((("msgin5g", self.ue_id), number))

    async def send(self) -> None:
        async def stream(kind: str, send: Callable[[int], Awaitable[None]]) -> None:
            for number in count():
                if not self.world.sending:
                    return
                await send(number)
                self.world.ledger.accept((kind, self.ue_id), number)
                await asyncio.sleep(random.uniform(0, 2 * INTERVAL))

        await self.ready.wait()
        await asyncio.gather(
            stream("downlink", self._downlink),
            stream("msgin5g", self._msgin5g),
            stream("uplink", self._uplink),
            stream("group", lambda n: self._insist({"type": ("join", "leave")[n % 2], "groupId": "g"})),
        )


class MqttVehicle(Vehicle):
    patience = 3.0  # A broker may lose a frame without a word.

    def __init__(self, world: World, ue_id: str, port: int) -> None:
        super().__init__(world, ue_id)
        self.up, self.down = (f"vae/v1/{ue_id}/{way}" for way in ("up", "down"))
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.username_pw_set(ue_id, PASSWORD)
        self.client.will_set(self.up, '{"type":"offline"}', 1)
        self.client.reconnect_delay_set(1, 1)
        self.client.connect_async("127.0.0.1", port)

    async def stay_connected(self) -> None:
        loop, frames = asyncio.get_running_loop(), asyncio.Queue[dict[str, Any]]()

        def take(frame: dict[str, Any]) -> None:
            loop.call_soon_threadsafe(frames.put_nowait, frame)

        self.client.on_connect = lambda *_: self.client.subscribe(self.down, 1)
        self.client.on_subscribe = lambda *_: take({"type": "closed"})
        self.client.on_message = lambda _, __, message: take(json.loads(message.payload))
        self.client.loop_start()
        try:
            while True:
                try:
                    frame = await asyncio.wait_for(frames.get(), None if self.ready.is_set() else 1)
                except TimeoutError:
                    await self._register()
                    continue
                if frame["type"] == "closed":
                    self.ready.clear()
                    await asyncio.sleep(0.2)
                    await self._register()
                elif frame["type"] == "ping":
                    await self._write({"type": "ack"})
                else:
                    await self._receive(frame)
        finally:
            self.client.loop_stop()

    def drop(self) -> None:
        with contextlib.suppress(AttributeError, OSError):
            self.client.socket().shutdown(socket.SHUT_RDWR)  # type: ignore[union-attr]

    async def _write(self, frame: dict[str, Any]) -> None:
        if self.client.is_connected():
            self.client.publish(self.up, json.dumps(frame), 0)  # At QoS 1, paho would repeat it much later.

    def _answering(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()
