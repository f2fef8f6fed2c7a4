"""One vehicle's frames through the broker."""

import asyncio
import contextlib
import re
from collections import deque
from typing import Any

import orjson

from apps.access.link import protocol
from apps.access.link.hub import Hub
from apps.access.link.session import Close, Session
from apps.core.clients.principals import Principal
from apps.core.devices.services import registry
from apps.core.runtime import mqtt
from apps.core.sbi import problems

MAX_WAITING = 256  # Frames of one vehicle that we have not got to.
MAX_UNSENT = 50_000  # Frames that the broker has not taken. More are left to their repeat.
WILL = re.compile(rb'\s*\{\s*"type"\s*:\s*"offline"\s*\}\s*')
PING = b'{"type":"ping"}'


class Vehicle:
    """The `Wire` of its successive sessions."""

    def __init__(self, hub: Hub, broker: mqtt.Broker, ue_id: str, vouched: Principal | None) -> None:
        self.hub, self.broker, self.ue_id, self.vouched = hub, broker, ue_id, vouched
        self.topic = f"vae/v1/{mqtt.level(ue_id)}/down"
        self.session: Session | None = None
        self.waiting: deque[bytes] = deque()
        self.task: asyncio.Task[None] | None = None

    @property
    def idle(self) -> bool:
        return not (self.task or self.session)

    def write(self, frame: bytes) -> None:
        if self.broker.backlog < MAX_UNSENT:
            self.broker.publish(self.topic, frame)

    def close(self, code: Close, reason: str) -> None:
        self.write(orjson.dumps({"type": "closed", "code": code, "reason": reason}))
        self.session = None

    def leave(self, departs: bool) -> None:
        """Without `departs` it is still at the broker, and another process carries on."""
        if session := self.session:
            self.session = None
            self.hub.detach(session, departs)

    def give_up(self, departs: bool) -> None:
        if self.task:
            self.task.cancel()
        self.leave(departs)

    def take(self, frame: bytes) -> None:
        """An empty frame only has it taken over."""
        if len(self.waiting) < MAX_WAITING or WILL.fullmatch(frame):
            self.waiting.append(frame)
            self.task = self.task or asyncio.create_task(self._work())
        elif self.session:
            with contextlib.suppress(orjson.JSONDecodeError, KeyError, TypeError):
                self.session.reply(str(orjson.loads(frame)["id"]), problems.unavailable("Send more slowly."))

    async def _work(self) -> None:
        try:
            while self.waiting:
                frame = self.waiting.popleft()
                session = self.session or await self._resume()
                if WILL.fullmatch(frame):
                    self.leave(departs=True)
                elif frame:
                    await protocol.receive(self.hub, session, frame)
                if not session.ue_id:
                    self.session = None
        finally:
            self.task = None

    async def _resume(self) -> Session:
        """The broker holds the connection, so a registration outlives the process that took it."""
        session = self.session = Session(self, proven_id=self.ue_id)
        session.vouched = self.vouched
        earlier: Any = await self.hub.batches.result(registry.at_broker, self.ue_id)
        if isinstance(earlier, registry.Resumable):
            frame = {"type": "register", "serviceIds": earlier.service_ids}
            size = {"maxSegmentSize": earlier.max_segment_size} if earlier.max_segment_size else {}
            session.vouched = earlier.principal
            await protocol.receive(self.hub, session, orjson.dumps(frame | size))
            self.broker.publish(self.topic, PING, lambda reason: self._pinged(session, reason))
        return session

    def _pinged(self, session: Session, reason: int) -> None:
        """Its last will may have come while nobody listened."""
        if reason == mqtt.NO_SUBSCRIBER and session is self.session and not self.task:
            self.leave(departs=True)
