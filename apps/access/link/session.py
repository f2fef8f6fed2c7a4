"""One device's connection."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from datetime import datetime
from enum import IntEnum
from typing import Any, Protocol

import orjson
from django.conf import settings
from django.utils import timezone

from apps.access.link.directory import Addressee
from apps.access.link.outgoing import Outgoing
from apps.access.link.pings import Pings
from apps.access.link.store import Presence
from apps.core.clients.principals import Principal
from apps.core.devices.kinds import kind_of
from apps.core.devices.models import UeType
from apps.core.devices.services.inbox import Held
from apps.core.devices.services.positions import Position
from apps.core.devices.services.registry import Registration, Subscribed
from apps.core.sbi.problems import Problem


class Close(IntEnum):
    GOING_AWAY = 1001
    BAD_DATA = 1007
    TRY_AGAIN = 1013
    UNAUTHENTICATED = 4401
    FORBIDDEN = 4403
    ENDED = 4404
    REPLACED = 4409


class Wire(Protocol):
    """A transport. Neither call may block or raise."""

    def write(self, frame: bytes) -> None: ...

    def close(self, code: Close, reason: str) -> None: ...


class Session(Addressee):
    principal: Principal  # From its registration on.
    timed: Callable[[int], None]  # Told when a delivery that has a deadline leaves.
    unaccepted: Callable[[Held], None]  # Told of a delivery whose frame type the device does not know.

    def __init__(self, wire: Wire, token: str = "", proven_id: str = "") -> None:
        super().__init__("", frozenset(), {})  # The ueId is empty until it has registered.
        self.wire = wire
        self.token = token
        self.proven_id = proven_id  # The only ueId that it may have, if a broker has authenticated it.
        self.vouched: Principal | None = None  # Its rights then, unless it shows a token.
        self.connection = secrets.token_hex(8)
        self.connected_at: datetime = timezone.now()
        self.segment_size: int = settings.VAE_SEGMENT_SIZE
        self.accepts: frozenset[str] = frozenset()
        self.ue_type: str = UeType.V2X.value
        self.pings: Pings | None = None  # If its transport has them.
        self.closed = False
        self.departs = True  # Or else its registration outlives it, for another process to take over.
        self.subscribed: frozenset[str] = frozenset()
        self.position: Position | None = None  # The newest that we know, however old.
        self.lat: float | None = None  # Where that routes its messages, while it does.
        self.lon: float | None = None
        self.reported: Position | None = None  # The same, if this connection keeps it fresh.
        self.watched: frozenset[str] | None = None  # The watched areas that the database knows it to be in.
        self.undecided: Position | None = None  # The last that it was told, if that may be too coarse.
        self.outgoing = Outgoing(wire.write, self.frames_of)
        self.inside: set[str] = set()  # The areas with live deliveries that it was in at its last move.
        # Areas whose deliveries must be read, with the id of the last that came while it was there.
        self.passed: dict[str, int] = {}
        self.known_limit = 0  # When `outgoing.known` is larger, the ended deliveries are taken out.
        self.is_newcomer = True  # What it has answered in areas is still to be read.
        self.version = 0  # Counts the changes that make a backlog being read out of date.
        self.unreadable: set[str] = set()  # The services of which it has been told that we cannot read it.
        self.questions = 0  # Its `discover` frames that wait for peers.
        self.unstored = 0
        self.call: asyncio.Task[None] | None = None  # Its frame that has a transaction of its own.
        self.stored: asyncio.Future[None] | None = None  # Set while its reader waits for the database.

    def frames_of(self, held: Held) -> Iterable[bytes]:
        kind = kind_of(held.kind)
        if kind.needs_accepts and held.type not in self.accepts:
            self.unaccepted(held)
            return ()
        if held.timed:
            self.timed(held.id)
        return kind.frames(held, self) if kind.frames else (held.frame,)

    def presence(self) -> Presence:
        registration = Registration(
            self.ue_id,
            self.connection,
            self.principal.client_id,
            sorted(self.service_ids),
            self.segment_size,
            token_checksum=self.principal.token_checksum,
            over_mqtt=bool(self.proven_id),
            accepts=sorted(self.accepts),
            ue_type=self.ue_type,
        )
        subscribed = Subscribed(self.ue_id, self.connection, sorted(self.subscribed))
        return Presence(registration, self.connected_at, subscribed)

    def reply(self, frame_id: str | None, result: Problem | dict[str, Any] | None = None) -> None:
        """An error is sent even if the frame had no id."""
        frame: dict[str, Any] = {} if frame_id is None else {"id": frame_id}
        if isinstance(result, Problem):
            if seconds := result.headers.get("Retry-After"):
                frame["retryAfter"] = int(seconds)
            self.wire.write(orjson.dumps({"type": "error", **frame, "problem": result.details()}))
        elif frame:
            self.wire.write(orjson.dumps({"type": "ack", **frame, **(result or {})}))
