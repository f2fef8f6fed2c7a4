"""An application server and vehicles that behave as the docs ask: they repeat what gets no answer."""

import asyncio
import base64
import contextlib
import random
import socket
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Any
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web

from benchmarks.chaos.ledger import DOOMED, Ledger
from tests.support.messaging import DELIVER, FAILURE, REGISTRATIONS, to
from tests.support.parties import CONFIGURATIONS, SUBSCRIPTIONS, b64, from_now

FAULTS = (aiohttp.ClientError, OSError, TimeoutError)
INTERVAL = 0.3  # Between two messages of one stream.
OURSELVES = to("AS", "chaos")


class World:
    def __init__(
        self, http: aiohttp.ClientSession, apis: list[str], links: list[str], tokens: dict[str, str]
    ) -> None:
        self.http, self.apis, self.links, self.tokens = http, apis, links, tokens
        self.ledger = Ledger()
        self.mood = ""  # Of the receiver: hang, reset or 5xx.
        self.drop_one = False
        self.sending = True
        self.groups: dict[str, list[str]] = {}  # The webhook-ids about each vehicle, in order.
        self.vehicles: list[Vehicle] = []

    async def start(self, size: int) -> None:
        listener = socket.create_server(("127.0.0.1", 0))
        self.server = await asyncio.get_running_loop().create_server(
            web.Server(self._notified), sock=listener
        )
        uri = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        location, _ = await self.post(
            SUBSCRIPTIONS, {"appSerId": "chaos", "serviceId": "37", "notifUri": uri}
        )
        self.deliveries = f"{urlsplit(location).path}/message-deliveries"
        await self.post(REGISTRATIONS, {"asSvcId": "chaos", "targetUri": uri})
        await self.post(
            CONFIGURATIONS, {"groupId": "g", "definition": "", "leaderId": "nobody", "notifUri": uri}
        )
        self.vehicles = [Vehicle(self, f"car-{number}") for number in range(size)]

    async def send_doomed(self) -> None:
        """To a vehicle that never comes. Only beat, the broker and a worker together report that."""
        for number in count():
            if not self.sending:
                return
            uri, _ = await self.post(
                self.deliveries, lambda: {"ueId": "nobody", "payload": "", "duration": from_now(2)}
            )
            self.ledger.downlinks[uri] = DOOMED, number
            self.ledger.accept(DOOMED, number)
            await asyncio.sleep(1)

    async def post(self, path: str, body: Any) -> tuple[str, Any]:
        headers, patience = {"Authorization": f"Bearer {self.tokens['app']}"}, aiohttp.ClientTimeout(total=15)
        while True:
            with contextlib.suppress(*FAULTS):
                async with self.http.post(
                    random.choice(self.apis) + path,
                    json=body() if callable(body) else body,
                    headers=headers,
                    timeout=patience,
                ) as answer:
                    if answer.ok:
                        return answer.headers.get("Location", ""), await answer.json()
                    if answer.status != 503 and not (callable(body) and answer.status == 400):  # Too late.
                        raise RuntimeError(f"{answer.status}: {await answer.text()}")
            await asyncio.sleep(0.2)

    async def _notified(self, request: web.BaseRequest) -> web.Response:
        with contextlib.suppress(*FAULTS):
            body = await request.json()
            if self.mood == "hang":
                await asyncio.sleep(20)
            elif self.mood == "reset" and request.transport:
                request.transport.abort()
            elif not self.mood:
                self._record(body, request.headers)
                return web.Response(status=204)
        return web.Response(status=random.choice([500, 502, 503]))

    def _record(self, body: Any, headers: Any) -> None:
        match body:
            case "SUCCESS" | "FAIL":
                self.ledger.report(headers["Link"].partition(">")[0][1:], body)
            case {"ueId": ue_id, "payload": payload}:
                if self.drop_one:
                    self.drop_one = False
                else:
                    self.ledger.arrive(("uplink", ue_id), int(base64.b64decode(payload)))
            case {"delivSt": status, "msgId": msg_id} if status == FAILURE:
                ue_id, number = msg_id.split()
                self.ledger.failed.add((("msgin5g", ue_id), int(number)))
            case {"joinedUeIds": [ue_id]} | {"leftUeIds": [ue_id]}:
                # A change has no number of its own. Joins are the even ones, so a lost or swapped one shows.
                known = self.groups.setdefault(ue_id, [])
                if headers["webhook-id"] not in known:
                    known += [""] * (len(known) % 2 != ("leftUeIds" in body)) + [headers["webhook-id"]]
                self.ledger.arrive(("group", ue_id), known.index(headers["webhook-id"]))


class Vehicle:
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
                    await self.socket.send_json(
                        {"type": "register", "id": "r", "ueId": self.ue_id, "serviceIds": ["37"]}
                    )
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
        await self.socket.send_json({"type": "ack", "id": frame["id"]})

    async def _insist(self, frame: dict[str, Any]) -> None:
        while True:
            await self.ready.wait()
            name = str(next(self.ids))
            self.answers[name] = asyncio.get_running_loop().create_future()
            with contextlib.suppress(*FAULTS):
                await self.socket.send_json(frame | {"id": name})
                if (answer := await self.answers[name]) and answer["type"] == "ack":
                    break
                if answer and answer["problem"]["status"] != 503:
                    raise RuntimeError(answer)
            await asyncio.sleep(0.2)
        del self.answers[name]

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
            stream(
                "uplink", lambda n: self._insist({"type": "uplink", "serviceId": "37", "payload": b64(n)})
            ),
            stream("group", lambda n: self._insist({"type": ("join", "leave")[n % 2], "groupId": "g"})),
        )
