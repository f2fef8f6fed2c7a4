"""One vehicle's frames through the broker."""

import asyncio
import contextlib
import re
import time
from collections import deque
from functools import partial
from typing import Any

import orjson

from apps.access.link import protocol
from apps.access.link.hub import Hub
from apps.access.link.pings import Pings
from apps.access.link.session import Close, Session
from apps.access.mqtt import presence
from apps.access.mqtt.hearing import BrokerHearing
from apps.access.mqtt.presence import Doubt
from apps.core.clients.principals import Principal
from apps.core.devices.services import inbox, registry
from apps.core.runtime.network import mqtt
from apps.core.sbi import codec, problems
from apps.core.sbi.problems import Problem

MAX_WAITING = 512  # Frames of one vehicle that we have not got to.
MAX_UNSENT = 50_000  # Frames that the broker has not taken. More are left to their repeat.
WILL = re.compile(rb'\s*\{\s*"type"\s*:\s*"offline"\s*\}\s*')
PING = b'{"type":"ping"}'


class Vehicle:
    """The `Wire` of its successive sessions."""

    def __init__(self, hub: Hub, broker: mqtt.Broker, ue_id: str, vouched: Principal | None) -> None:
        self.hub, self.broker, self.ue_id, self.vouched = hub, broker, ue_id, vouched
        self.topic = f"vae/v1/{mqtt.level(ue_id)}/down"
        self.session: Session | None = None
        self.doubt: Doubt | None = None
        self.connections = 0  # At most this many have registered, and have not had their will.
        self.waiting: deque[bytes] = deque()
        self.wills = 0  # Among the frames that wait.
        self.task: asyncio.Task[None] | None = None

    @property
    def idle(self) -> bool:
        return not (self.task or self.session)

    def write(self, frame: bytes) -> None:
        if self.broker.backlog < MAX_UNSENT:
            self.broker.publish(self.topic, frame, partial(self._taken, self.session, frame))
        else:
            _may_miss_frames(self.session)

    def _ping(self, name: str) -> None:
        self.write(orjson.dumps({"id": name, "type": "ping"}))

    def _taken(self, session: Session | None, frame: bytes, reason: int) -> None:
        """After a passing fault, the frame or its question is repeated anyway."""
        if reason and reason not in mqtt.FINAL:  # Also if nobody is subscribed.
            _may_miss_frames(session)
        if reason < mqtt.REFUSED or self.broker.problem:
            return
        cause, sent = self.broker.explain(reason, len(frame)), orjson.loads(frame)
        mqtt.warn(f"A frame for {self.topic} was not sent. {cause}.")
        if reason not in mqtt.FINAL:
            return
        if sent.get("type") == "error" and reason == mqtt.TOO_LARGE:
            sent["problem"] = {"status": sent["problem"]["status"]}
            self.broker.publish(self.topic, orjson.dumps(sent))
        elif sent.get("type") not in ("ack", "error") and session and not session.closed:
            delivery_id, segment = inbox.read_frame_id(sent.get("id", ""))
            if delivery_id in session.outgoing.flights:
                self.hub.answered(session, delivery_id, segment, cause)

    def close(self, code: Close, reason: str) -> None:
        self.write(orjson.dumps({"type": "closed", "code": code, "reason": reason}))
        self.session = self.doubt = None

    def leave(self, departs: bool) -> None:
        """Without `departs` it is still at the broker, and another process carries on."""
        if session := self.session:
            self.session, self.doubt, self.connections = None, None, 0
            self.hub.detach(session, departs)

    def give_up(self, departs: bool) -> None:
        if self.task:
            self.task.cancel()
        if self.doubt and self.doubt.absent:  # No other process will take it over.
            self._dismiss(self.doubt)
        self.leave(departs)

    def take(self, frame: bytes) -> None:
        """An empty frame only has it taken over."""
        frame = _unterminated(frame)
        if is_will := WILL.fullmatch(frame):  # Not only in its turn, which may wait for the database.
            _may_miss_frames(self.session)
        if self._takes_answer_out_of_turn(frame):
            return
        if len(self.waiting) < MAX_WAITING or is_will:
            self.wills += bool(is_will)
            self.waiting.append(frame)
            self.task = self.task or asyncio.create_task(self._work())
        elif self.session:
            with contextlib.suppress(orjson.JSONDecodeError, KeyError, TypeError):
                self.session.reply(str(orjson.loads(frame)["id"]), problems.unavailable("Send more slowly."))

    def _takes_answer_out_of_turn(self, frame: bytes) -> bool:
        """An answer passes the frames that wait, except a will, since it shows that the vehicle is there."""
        if not (self.task and self.session) or self.wills:
            return False
        if is_taken := protocol.handle_if_answer(self.hub, self.session, frame):
            self._end_doubt()
        return is_taken

    async def _work(self) -> None:
        try:
            while self.waiting:
                frame = self.waiting.popleft()
                registers = _is_register(frame)
                session = self.session or await self._resume(registers)
                if WILL.fullmatch(frame):
                    self.wills -= 1
                    self._will_came(session)
                elif frame:
                    self._end_doubt()
                    self.connections += registers
                    await protocol.receive(self.hub, session, frame)
                    if registers and not session.closed:
                        session.outgoing.repeat_doubted()
                if not session.ue_id:
                    self.session = None
        finally:
            self.task = None

    async def _resume(self, registers: bool) -> Session:
        """The broker holds the connection, so a registration outlives the process that took it."""
        session = self.session = Session(self, proven_id=self.ue_id)
        session.vouched, session.pings = self.vouched, Pings(self._ping, are_frames=True)
        session.hearing = BrokerHearing(self.broker, self.topic)
        earlier: Any = await self.hub.batches.result(registry.at_broker, self.ue_id)
        if isinstance(earlier, Problem):  # Or it would wait for downlinks that no process sends.
            self.hub.close(session, Close.TRY_AGAIN, earlier.detail)
        elif isinstance(earlier, registry.Resumable):
            frame = {"type": "register", "serviceIds": earlier.service_ids, "accepts": earlier.accepts}
            frame["ueType"] = earlier.ue_type
            size = {"maxSegmentSize": earlier.max_segment_size} if earlier.max_segment_size else {}
            session.vouched, session.outgoing.doubted = earlier.principal, not registers
            await protocol.receive(self.hub, session, orjson.dumps(frame | size))
            if session.ue_id and not session.closed:
                if earlier.keeps_position and not registers:
                    self.hub.places.keep(session)
                self.connections = 2  # An older one may have registered with the process before us.
                self._begin_doubt(Doubt(session, time.time(), after_will=False))
        return session

    # Presence

    def _will_came(self, session: Session) -> None:
        self.connections = max(self.connections - 1, 0)
        _may_miss_frames(session)
        if session.ue_id and not session.closed:
            may_be_late, absent = self.connections > 0, bool(self.doubt and self.doubt.absent)
            self._begin_doubt(Doubt(session, time.time(), True, may_be_late, absent))

    def _begin_doubt(self, doubt: Doubt) -> None:
        self.doubt = doubt
        self.broker.publish(self.topic, PING, partial(self._pinged, doubt))
        self.review(doubt.since)

    def _pinged(self, doubt: Doubt, reason: int) -> None:
        if reason == mqtt.NO_SUBSCRIBER and doubt is self.doubt and not any(self.waiting):
            self.leave(departs=True)

    def review(self, now: float) -> None:
        """About once a second while there is a doubt."""
        if not (doubt := self.doubt):
            return
        if not doubt.absent and doubt.looks_absent(now, bool(self.broker.log.listeners(self.topic))):
            doubt.absent, self.connections = True, 0
            self.hub.places.let_go(doubt.session)
            self.hub.store_until_done(presence.save, doubt)
        if doubt.is_over(now):
            self._dismiss(doubt)

    def _dismiss(self, doubt: Doubt) -> None:
        """If it is there after all, this has it register again."""
        self.hub.close(doubt.session, Close.GOING_AWAY, "Its last will came. Register again.")

    def _end_doubt(self) -> None:
        doubt, self.doubt = self.doubt, None
        if doubt and doubt.absent:
            doubt.absent = False
            self.hub.store_until_done(presence.save, doubt)


def _may_miss_frames(session: Session | None) -> None:
    if session:
        session.outgoing.doubted = True


def _unterminated(frame: bytes) -> bytes:
    """Drops the NULs that C firmware sends with a string, or with the rest of its buffer."""
    return frame.rstrip(b"\0") or frame


def _is_register(frame: bytes) -> bool:
    with contextlib.suppress(Problem):
        return b'"register"' in frame and codec.read_object(frame).get("type") == "register"
    return False


def refuse_spelling(broker: mqtt.Broker, message: mqtt.Incoming) -> None:
    """Answers under the spelling that it used. Serving that would give one ueId to several logins."""
    problem = problems.malformed(mqtt.misspelt(message.topic))
    frame: dict[str, Any] = {}
    with contextlib.suppress(Problem):
        frame = codec.read_object(_unterminated(message.payload))
    if frame.get("type") not in ("ack", "error", "offline") and broker.backlog < MAX_UNSENT:
        named = {"id": frame["id"]} if isinstance(frame.get("id"), str) else {}
        error = {"type": "error", **named, "problem": problem.details()}
        broker.publish(message.topic.removesuffix("up") + "down", orjson.dumps(error))
