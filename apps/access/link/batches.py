"""Collects what devices ask to have stored, so that one commit serves many frames."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from apps.access.link.session import Session
from apps.access.link.store import Operation

MAX_BATCH = 2000
MAX_PER_SESSION = 256
MAX_WAITING = 10_000

Done = Callable[[Any], None]
Entry = tuple[Any, Done]


class Batches:
    def __init__(self, woken: asyncio.Event, before: Callable[[Session], None] | None = None) -> None:
        """`before` may add what must be stored ahead of a session's next item."""
        self.woken, self.before = woken, before
        self._waiting: dict[Operation, list[Entry]] = {}
        self._size = 0

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, operation: Operation, item: Any, done: Done, session: Session | None = None) -> None:
        """`done` gets the item's result on the event loop. The item counts against `session`."""
        if session:
            if self.before:
                self.before(session)
            done = counted(session, done)
        self._waiting.setdefault(operation, []).append((item, done))
        self._size += 1
        self.woken.set()

    def result(self, operation: Operation, item: Any) -> asyncio.Future[Any]:
        future = asyncio.get_running_loop().create_future()
        self.add(operation, item, lambda result: None if future.done() else future.set_result(result))
        return future

    def take(self, first: Operation) -> dict[Operation, list[Entry]]:
        taken = {}
        for operation in sorted(self._waiting, key=lambda operation: operation is not first):
            entries = self._waiting.pop(operation)
            taken[operation] = entries[:MAX_BATCH]
            self._size -= len(taken[operation])
            if len(entries) > MAX_BATCH:
                self._waiting[operation] = entries[MAX_BATCH:]
                self.woken.set()
        return taken

    @staticmethod
    def finish(taken: dict[Operation, list[Entry]], results: list[Sequence[Any]]) -> None:
        for entries, outcomes in zip(taken.values(), results, strict=True):
            for (_, done), outcome in zip(entries, outcomes, strict=True):
                done(outcome)

    def is_full(self, session: Session) -> bool:
        """Tells whether the device must wait. One that has nothing waiting never does."""
        return session.unstored >= (1 if self._size >= MAX_WAITING else MAX_PER_SESSION)

    async def room(self, session: Session) -> None:
        """Devices that send faster than we store are slowed by having to wait for their own frames."""
        if self.is_full(session):
            await flushed(session)


async def flushed(session: Session) -> None:
    if session.unstored:
        session.stored = asyncio.get_running_loop().create_future()
        await session.stored


def counted(session: Session, done: Done) -> Done:
    """Counts an item as one of the session's unstored ones, until the returned function gets its result."""
    session.unstored += 1

    def count(result: Any) -> None:
        session.unstored -= 1
        if not session.unstored and session.stored and not session.stored.done():
            session.stored.set_result(None)
        done(result)

    return count
