"""The thread that does an event loop's database work, so that the loop never waits for it."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from django.db import InterfaceError, OperationalError, connection

T = TypeVar("T")

OUTAGE = (OperationalError, InterfaceError)
BURST = 8  # Rounds that may follow each other at once, after a quiet moment.


def reconnecting(work: Callable[..., T], *arguments: Any) -> T:
    """Tries twice: the first failure is often just a connection that a database restart has ended."""
    try:
        return work(*arguments)
    except OUTAGE:
        connection.close()
        return work(*arguments)


class DatabaseThread:
    """Not an executor, whose two futures and their locks cost as much as a short query."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[asyncio.Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._thread: threading.Thread | None = None

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        if not self._thread:
            self._thread = threading.Thread(target=self._serve, name="database", daemon=True)
            self._thread.start()
        self._jobs.put((result := asyncio.get_running_loop().create_future(), partial(work, *arguments)))
        return await result

    async def close(self) -> None:
        if self._thread:
            await self.run(lambda: connection.close())
            self._jobs.put(None)
            self._thread = None

    def _serve(self) -> None:
        for result, work in iter(self._jobs.get, None):
            if result.cancelled():
                continue
            try:
                outcome = result.set_result, work()
            except BaseException as error:
                outcome = result.set_exception, error
            with contextlib.suppress(RuntimeError):  # Its loop has ended.
                result.get_loop().call_soon_threadsafe(_settle, result, *outcome)


def _settle(result: asyncio.Future[Any], settle: Callable[[Any], None], value: Any) -> None:
    if not result.cancelled():
        settle(value)


async def wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def pause(woken: asyncio.Event, seconds: float) -> None:
    """Waits between two rounds of database work, and takes the event back."""
    if not woken.is_set():
        timer = asyncio.get_running_loop().call_later(seconds, woken.set)
        try:
            await woken.wait()
        finally:
            timer.cancel()
    woken.clear()


class Pace:
    """Keeps rounds apart while they follow each other without a break, so that each has a batch to serve."""

    def __init__(self, spacing: float) -> None:
        self.spacing = spacing
        self.due = 0.0

    def turn(self) -> float:
        """Takes the next one, and gives the seconds until then. One who does not wait runs up no debt."""
        now = time.monotonic()
        self.due = max(min(self.due, now) + self.spacing, now - self.spacing * BURST)
        return max(self.due - now, 0.0)

    async def keep(self) -> None:
        if seconds := self.turn():
            await asyncio.sleep(seconds)
