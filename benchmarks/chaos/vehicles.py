"""Vehicles that behave as the docs ask: they repeat what gets no answer."""

import asyncio
import base64
import contextlib
import json
import random
import socket
import time
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt import client as paho

from benchmarks.chaos.parties import OURSELVES, PLACE, SERVICE, World
from tests.support.configurations import PC5
from tests.support.messaging import DELIVER, to
from tests.support.mosquitto import PASSWORD
from tests.support.parties import b64
from vaeclient import VaeError
from vaeclient import Vehicle as LibraryVehicle

INTERVAL = 0.3  # Between two messages of one stream.
MSGIN5G_INTERVAL = 0.9  # Each brings a report too. At INTERVAL, they fill two cores before any fault.
STATE_INTERVAL = 2.0  # Each change of a configuration or a zone brings a frame and a notification.
BESIDE_BULK = 4  # Intervals are so many times as long then, to leave the bulk load its CPU.
STREAMS = {"message": "msgin5g", "pc5": "config"}  # By frame type, where the names differ.
ACCEPTS = ["undelivered", "pc5", "zone"]
MQTT_PATIENCE = 1.0  # A broker may lose a frame without a word.


class Traffic:
    """One vehicle's six streams. A subclass has the connection."""

    def __init__(self, world: World, ue_id: str) -> None:
        self.world, self.ue_id = world, ue_id
        self.ready = asyncio.Event()
        self.provisioning = ""  # Its path.
        self.has_zone = False

    async def _insist(self, frame: dict[str, Any]) -> None:
        raise NotImplementedError

    def _record(self, frame: dict[str, Any]) -> None:
        if frame["type"] == "downlink":
            self.world.ledger.arrive(("downlink", self.ue_id), int(base64.b64decode(frame["payload"])))
        elif frame["type"] == "message":
            self.world.ledger.arrive(("msgin5g", self.ue_id), int(frame["payload"]))
        elif frame["type"] == "pc5" and self.provisioning.endswith(frame["configId"]):
            self.world.ledger.supersede(("config", self.ue_id), frame["qos"]["priorityLevel"])
        elif frame["type"] == "zone":
            self.has_zone = frame["active"]
        elif frame["type"] == "undelivered":
            self.world.ledger.fail(("uplink", self.ue_id), int(frame["msgId"]))

    async def _uplink(self, number: int) -> None:
        await self._insist(
            {"type": "uplink", "serviceId": SERVICE, "payload": b64(number), "msgId": str(number)}
        )

    async def _downlink(self, number: int) -> None:
        uri, _ = await self.world.post(self.world.deliveries, {"ueId": self.ue_id, "payload": b64(number)})
        self.world.ledger.expect_report(uri, ("downlink", self.ue_id), number)

    async def _msgin5g(self, number: int) -> None:
        ends = {"oriAddr": OURSELVES, "destAddr": to("UE", self.ue_id), "msgId": f"{self.ue_id} {number}"}
        body = ends | {"payload": str(number), "stoAndFwInd": True, "delivStReqInd": True}
        if (await self.world.post(f"{DELIVER}as-message", body))[1].get("status") == "DELY_FAILED":
            self.world.ledger.fail(("msgin5g", self.ue_id), number)

    async def _configure(self, number: int) -> None:
        body = {"ueId": self.ue_id, "serviceId": SERVICE, "notifUri": self.world.uri}
        if not self.provisioning:
            location, _ = await self.world.post(PC5, body | {"appQosReq": {"priorityLevel": 0}})
            self.provisioning = urlsplit(location).path
            self.world.ledger.requests[self.provisioning] += 1
        await self.world.post(self.provisioning, body | {"appQosReq": {"priorityLevel": number}}, "PUT")
        self.world.ledger.requests[self.provisioning] += 1

    async def _cross(self, number: int) -> None:
        """Like a real vehicle, it repeats its position. It moves on once both ends know where it is."""
        stream, is_inside = ("zone", self.ue_id), number % 2 == 0
        position = {"type": "position", **PLACE.north(0 if is_inside else 500)}
        await self._insist(position)
        self.world.ledger.accept(stream, number)
        for turn in count(1):
            if self.world.heard(stream, number) and self.has_zone == is_inside:
                self.world.awaited.pop(stream, None)
                self.world.ledger.arrive(stream, number)
                return
            self.world.awaited[stream] = self._lacking(number)
            await asyncio.sleep(0.1)
            if turn % 10 == 0:
                await self._insist(position)

    def _lacking(self, number: int) -> str:
        told = self.world.turns.get(("zone", self.ue_id), [])
        return (
            f"its {('entry', 'exit')[number % 2]}, crossing {number + 1}: the application server was told of "
            f"{sum(map(bool, told))} crossings, and the last zone frame had active={self.has_zone}"
        )

    async def send(self) -> None:
        async def stream(
            kind: str, send: Callable[[int], Awaitable[None]], interval: float = INTERVAL
        ) -> None:
            interval *= BESIDE_BULK if self.world.bulk_vehicles else 1
            self.world.ledger.open((kind, self.ue_id))
            for number in count():
                if not self.world.sending:
                    return
                await send(number)
                self.world.ledger.accept((kind, self.ue_id), number)
                await self.world.rest((kind, self.ue_id), random.uniform(0, 2 * interval))

        await self.ready.wait()
        await asyncio.gather(
            stream("downlink", self._downlink),
            stream("msgin5g", self._msgin5g, MSGIN5G_INTERVAL),
            stream("uplink", self._uplink),
            stream("config", self._configure, STATE_INTERVAL),
            stream("zone", self._cross, STATE_INTERVAL),
            stream("group", lambda n: self._insist({"type": ("join", "leave")[n % 2], "groupId": "g"})),
        )


class Vehicle(Traffic):
    """On vaeclient, so the run checks that too. Each connection goes to the other link process."""

    def __init__(self, world: World, ue_id: str, service: str = SERVICE) -> None:
        super().__init__(world, ue_id)
        self.asked: dict[str, float] = {}  # When, for the frames that this connection has not answered.
        self.seen: set[str] = set()
        self.link = LibraryVehicle(
            ue_id,
            world.fleet,
            services=[service],
            accepts=ACCEPTS,
            on_status=self._on_status,
            trace=self._trace,
        )

    async def stay_connected(self) -> None:
        async with self.link:
            self.ready.set()
            async for item in self.link:
                self._record(item.data)

    def drop(self) -> None:
        self.link.reconnect()

    async def _insist(self, frame: dict[str, Any]) -> None:
        await self.link.send_frame(frame)

    def _trace(self, way: str, frame: dict[str, Any]) -> None:
        is_answer = frame["type"] in ("ack", "error")
        if way == "sent" and not is_answer and "id" in frame:  # The library repeats a position without one.
            self.asked[frame["id"]] = time.monotonic()
        elif way == "received" and is_answer and frame.get("id") in self.asked:
            self.world.waited(self.asked.pop(frame["id"]))
        elif way == "received" and not is_answer:
            if frame["id"] in self.seen:  # The server's repeat, which the library keeps from us.
                self.world.ledger.duplicates[STREAMS.get(frame["type"], frame["type"])] += 1
            self.seen.add(frame["id"])

    def _on_status(self, fault: VaeError | None) -> None:
        while fault and self.asked:
            self.world.waited(self.asked.popitem()[1])


class MqttVehicle(Traffic):
    """Raw frames, since vaeclient speaks no MQTT."""

    def __init__(self, world: World, ue_id: str, port: int) -> None:
        super().__init__(world, ue_id)
        self.answers: dict[str, asyncio.Future[dict[str, Any]]] = {}
        self.ids = count()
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
        registering = asyncio.create_task(self._keep_registered())
        try:
            while True:
                frame = await frames.get()
                if frame["type"] == "closed":
                    self.ready.clear()
                    await asyncio.sleep(0.2)
                    await self._register()
                elif frame["type"] == "ping":
                    await self._write({"type": "ack"})
                else:
                    await self._receive(frame)
        finally:
            registering.cancel()
            self.client.loop_stop()

    async def _keep_registered(self) -> None:
        """By the clock: a link that has taken the vehicle over sends downlinks, and so leaves no silence."""
        while True:
            await asyncio.sleep(MQTT_PATIENCE)
            if not self.ready.is_set():
                await self._register()

    def drop(self) -> None:
        with contextlib.suppress(AttributeError, OSError):
            self.client.socket().shutdown(socket.SHUT_RDWR)  # type: ignore[union-attr]

    async def _write(self, frame: dict[str, Any]) -> None:
        if self.client.is_connected():
            self.client.publish(self.up, json.dumps(frame), 0)  # At QoS 1, paho would repeat it much later.

    async def _register(self) -> None:
        own = {"ueId": self.ue_id, "serviceIds": [SERVICE], "accepts": ACCEPTS}
        await self._write({"type": "register", "id": "r"} | own)

    async def _receive(self, frame: dict[str, Any]) -> None:
        if frame["type"] not in ("ack", "error"):
            self._record(frame)
            await self._write({"type": "ack", "id": frame["id"]})
        elif (frame["type"], frame.get("id")) == ("ack", "r"):
            self.ready.set()
        elif frame["type"] == "error" and frame["problem"]["status"] == 401:
            if self.ready.is_set():  # One that only listens would never have learnt of it.
                self.world.complaints.append(
                    f"{self.ue_id} lost its registration by {time.strftime('%X')}, and got no `closed`"
                )
            self.ready.clear()
        elif (answer := self.answers.get(frame.get("id", ""))) and not answer.done():
            answer.set_result(frame)

    async def _insist(self, frame: dict[str, Any]) -> None:
        name = str(next(self.ids))  # The same for each repeat, so that a slow answer counts too.
        while True:
            await self.ready.wait()
            self.answers[name] = asyncio.get_running_loop().create_future()
            with contextlib.suppress(OSError):
                await self._write(frame | {"id": name})
                answer = await asyncio.wait_for(self.answers[name], MQTT_PATIENCE)
                if answer["type"] == "ack":
                    break
                if answer["problem"]["status"] != 503 and self.ready.is_set():
                    self.world.complaints.append(f"{self.ue_id} was answered {answer}")
                await asyncio.sleep(0.2)
        del self.answers[name]
