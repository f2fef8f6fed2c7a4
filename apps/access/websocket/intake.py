"""Keeps a socket's frames that must wait for the database, so that the answers behind them are read."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

from apps.access.link import protocol
from apps.access.link.hub import Hub
from apps.access.link.session import Session

MAX_FRAMES = 512
MAX_BYTES = 1024 * 1024


class Intake:
    __slots__ = ("_hub", "_is_open", "_session", "_size", "_waiting", "_working")

    def __init__(self, hub: Hub, session: Session, is_open: Callable[[], bool]) -> None:
        """Frames are handled only while `is_open` says so."""
        self._hub, self._session, self._is_open = hub, session, is_open
        self._waiting: deque[bytes] | None = None  # Only while it works, since an empty one takes 600 bytes.
        self._size = 0
        self._working: asyncio.Task[None] | None = None

    def take(self, raw: bytes) -> bool:
        """Handles or keeps a frame. If it returns True, read no further before `emptied` has returned."""
        if not self._is_open():
            return False
        if self._waiting is None:
            if ready := protocol.handle(self._hub, self._session, raw):
                self._waiting = deque()
                self._working = asyncio.create_task(self._work(ready, self._waiting))
            return bool(ready) and not self._session.ue_id
        if not protocol.handle_if_answer(self._hub, self._session, raw):
            self._waiting.append(raw)
            self._size += len(raw)
        return len(self._waiting) >= MAX_FRAMES or self._size >= MAX_BYTES

    async def emptied(self) -> None:
        if self._working:
            await self._working

    async def _work(self, ready: Callable[[], Awaitable[None]], waiting: deque[bytes]) -> None:
        try:
            await ready()
            while waiting and self._is_open():
                self._size -= len(raw := waiting.popleft())
                await protocol.receive(self._hub, self._session, raw)
        finally:
            self._waiting, self._working, self._size = None, None, 0
