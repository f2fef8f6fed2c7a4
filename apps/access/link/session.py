"""One device's connection."""

import asyncio
import secrets
from enum import IntEnum
from typing import Any, Protocol

import orjson

from apps.access.link.outgoing import Outgoing
from apps.core.clients.principals import Principal
from apps.core.devices.services.registry import Position
from apps.core.geo.whereabouts import Whereabouts
from apps.core.sbi.problems import Problem


class Close(IntEnum):
    GOING_AWAY = 1001
    TRY_AGAIN = 1013
    UNAUTHENTICATED = 4401
    FORBIDDEN = 4403
    REPLACED = 4409


class Wire(Protocol):
    """A transport. Neither call may block or raise."""

    def write(self, frame: bytes) -> None: ...

    def close(self, code: Close, reason: str) -> None: ...


class Session:
    principal: Principal  # From its registration on.

    def __init__(self, wire: Wire, token: str = "") -> None:
        self.wire = wire
        self.token = token
        self.connection = secrets.token_hex(8)
        self.closed = False
        self.ue_id = ""  # Empty until it has registered.
        self.service_ids: frozenset[str] = frozenset()
        self.groups: dict[str, int | None] = {}
        self.subscribed: frozenset[str] = frozenset()
        self.lat: float | None = None
        self.lon: float | None = None
        self.unsaved: Position | None = None
        self.whereabouts = Whereabouts()
        self.keys: set[str] = set()  # Where the directory has filed it.
        self.outgoing = Outgoing(wire.write)
        self.passed: set[str] = set()  # Areas entered since its backlog was read. It may have left them.
        self.version = 0  # Counts the changes that make a backlog being read out of date.
        self.unstored = 0
        self.stored: asyncio.Future[None] | None = None  # Set while its reader waits for the database.

    def reply(self, frame_id: str | None, result: Problem | dict[str, Any] | None = None) -> None:
        """An error is sent even if the frame had no id."""
        frame: dict[str, Any] = {} if frame_id is None else {"id": frame_id}
        if isinstance(result, Problem):
            self.wire.write(orjson.dumps({"type": "error", **frame, "problem": result.details()}))
        elif frame:
            self.wire.write(orjson.dumps({"type": "ack", **frame, **(result or {})}))
