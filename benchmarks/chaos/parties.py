"""An application server that repeats what gets no answer.

Its receiver is no vaeclient Webhook, since it must misbehave on demand and count the repeats.
"""

import asyncio
import base64
import contextlib
import logging
import random
import socket
import time
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web

from benchmarks.chaos.ledger import DOOMED, Ledger, Stream
from tests.support import configurations
from tests.support.messaging import FAILURE, REGISTRATIONS, to
from tests.support.parties import CONFIGURATIONS, SUBSCRIPTIONS, from_now
from vaeclient import Client, Credentials, Problem, Unreachable

FAULTS = (aiohttp.ClientError, OSError, TimeoutError)
SERVICE = "numbered"  # It is not relayed.
OURSELVES = to("AS", "chaos")
PLACE = configurations.Place()
HANG = 20.0  # How long a hanging receiver keeps a request.
EXPIRY = 0.5  # Of a downlink to the absent vehicle. No recovery can be measured as shorter.


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


class World:
    def __init__(
        self, ports: list[tuple[int, int]], logins: dict[str, Credentials], tokens: dict[str, str]
    ) -> None:
        self.web_ports, self.link_ports = zip(*ports, strict=True)
        self.tokens = tokens  # For the bare parties.
        apis, links = ([f"http://127.0.0.1:{n}" for n in own] for own in (self.web_ports, self.link_ports))
        # With no patience, `post` sees each attempt, and can time it and turn to the other web process.
        self.centres = [Client(logins["app"], api=api, patience=0) for api in apis]
        self.fleet = Client(logins["device"], api=apis[0], link=links, longest_pause=0.4)
        self.ledger = Ledger()
        self.mood = ""  # Of the receiver: hang, reset, 5xx or a status.
        self.to_drop: set[str] = set()  # The kinds of which the receivers are to lose one message.
        self.complaints: list[str] = []
        self.sending = True
        self.turns: dict[Stream, list[str]] = {}  # The webhook-ids of changes that alternate, in order.
        self.vehicles: list[Any] = []
        self.bulk_vehicles: list[Any] = []
        self.road_users: list[Any] = []  # The drivers, the crowd and the noisy tenant's vehicles.
        self.awaited: dict[Stream, str] = {}  # What a stream waits for, where the ledger cannot tell.
        self.servers: list[asyncio.Server] = []
        self.resting: set[asyncio.Future[None]] = set()
        self.longest_wait = 0.0  # For an answer to a request or a frame.

    async def start(self) -> None:
        listener = socket.create_server(("127.0.0.1", 0))
        # After a reset, the server tries HTTP/2 once, which aiohttp would log with a traceback.
        logging.getLogger("aiohttp.server").disabled = True
        loop = asyncio.get_running_loop()
        self.servers.append(await loop.create_server(web.Server(self._notified), sock=listener))
        uri = self.uri = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        location, _ = await self.post(
            SUBSCRIPTIONS, {"appSerId": "chaos", "serviceId": SERVICE, "notifUri": uri}
        )
        self.deliveries = f"{urlsplit(location).path}/message-deliveries"
        await self.post(REGISTRATIONS, {"asSvcId": "chaos", "targetUri": uri})
        await self.post(
            CONFIGURATIONS, {"groupId": "g", "definition": "", "leaderId": "nobody", "notifUri": uri}
        )
        await self.post(configurations.ZONES, configurations.zone(PLACE, uri))

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self.waited(began)

    def waited(self, began: float) -> None:
        self.longest_wait = max(self.longest_wait, time.monotonic() - began)

    def stalls(self, streams: Iterable[Stream]) -> list[str]:
        """Says what each of these streams waits for."""
        return [
            f"{' of '.join(each)} waits for {self.awaited.get(each) or self.ledger.tracks[each].awaited()}"
            for each in sorted(streams)
        ]

    def drops(self, kind: str) -> bool:
        is_due = kind in self.to_drop
        self.to_drop.discard(kind)
        return is_due

    def fault_ended(self) -> None:
        self.ledger.fault_ended()
        self._wake_all()

    def stop_sending(self) -> None:
        self.sending = False
        self._wake_all()

    def _wake_all(self) -> None:
        for each in self.resting:
            _wake(each)

    async def rest(self, stream: Stream, seconds: float) -> None:
        """Between two messages. A fault's end cuts it short, or it would count as the server's recovery."""
        if self.ledger.needs_message(stream) or not self.sending:
            return
        loop = asyncio.get_running_loop()
        self.resting.add(woken := loop.create_future())
        timer = loop.call_later(seconds, _wake, woken)
        try:
            await woken
        finally:
            timer.cancel()
            self.resting.remove(woken)

    async def send_doomed(self) -> None:
        """To a vehicle that never comes. Only beat, the broker and a worker together report that."""
        self.ledger.open(DOOMED)
        for number in count():
            if not self.sending:
                return
            uri, _ = await self.post(
                self.deliveries, lambda: {"ueId": "nobody", "payload": "", "duration": from_now(EXPIRY)}
            )
            self.ledger.expect_report(uri, DOOMED, number)
            self.ledger.accept(DOOMED, number)
            await self.rest(DOOMED, 1)

    async def post(self, path: str, body: Any, method: str = "POST") -> tuple[str, Any]:
        while True:
            try:
                with contextlib.suppress(Unreachable), self.waiting():
                    centre = random.choice(self.centres)
                    answer = await centre.request(method, path, body() if callable(body) else body)
                    return answer.headers.get("Location", ""), answer.data
            except Problem as problem:
                if problem.status != 503 and not (callable(body) and problem.status == 400):  # Too late.
                    raise
            await asyncio.sleep(0.2)

    async def _notified(self, request: web.BaseRequest) -> web.Response:
        with contextlib.suppress(*FAULTS):
            body = await request.json()
            if self.mood == "hang":
                await asyncio.sleep(HANG)
            elif self.mood == "reset" and request.transport:
                request.transport.abort()
            elif self.mood.isdecimal():
                return web.Response(status=int(self.mood))
            elif not self.mood:
                self._record(body, request.headers)
                return web.Response(status=204)
        return web.Response(status=random.choice([500, 502, 503]))

    def _record(self, body: Any, headers: Any) -> None:
        match body:
            case "SUCCESS" | "FAIL":
                self.ledger.report(headers["Link"].partition(">")[0][1:], body)
            case {"ueId": ue_id, "payload": payload}:
                if not self.drops("uplink"):
                    self.ledger.arrive(("uplink", ue_id), int(base64.b64decode(payload)))
            case {"delivSt": status, "msgId": msg_id} if status == FAILURE:
                ue_id, number = msg_id.split()
                self.ledger.fail(("msgin5g", ue_id), int(number))
            case {"joinedUeIds": [ue_id]} | {"leftUeIds": [ue_id]}:
                stream = "group", ue_id
                self.ledger.arrive(stream, self._turn(stream, "leftUeIds" in body, headers["webhook-id"]))
            case {"ueId": ue_id, "enterLeaveInfo": info}:
                self._turn(("zone", ue_id), "duration" not in info, headers["webhook-id"])
            case {"resourceUri": uri, "result": result}:
                self.ledger.results[urlsplit(uri).path][headers["webhook-id"]] = result

    def _turn(self, stream: Stream, is_leaving: bool, webhook_id: str) -> int:
        """A change has no number of its own. Arrivals are the even ones, so a lost or swapped one shows."""
        known = self.turns.setdefault(stream, [])
        if webhook_id not in known:
            known += [""] * (len(known) % 2 != is_leaving) + [webhook_id]
        return known.index(webhook_id)

    def heard(self, stream: Stream, number: int) -> bool:
        """Exactly so many changes. One too many would stop the stream, and so be seen."""
        known = self.turns.get(stream, [])
        return len(known) == number + 1 and all(known)
