"""The thread that does an event loop's database work, so that the loop never waits for it."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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
    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="database")

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, work, *arguments)

    async def close(self) -> None:
        await self.run(lambda: connection.close())
        self._executor.shutdown()


async def wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def pause(woken: asyncio.Event, seconds: float) -> None:
    """Waits between two rounds of database work, and takes the event back."""
    await wait(woken, seconds)
    woken.clear()


class Pace:
    """Keeps rounds apart while they follow each other without a break, so that each has a batch to serve."""

    def __init__(self, spacing: float) -> None:
        self.spacing = spacing
        self.due = 0.0

    async def keep(self) -> None:
        now = time.monotonic()
        self.due = max(self.due + self.spacing, now - self.spacing * BURST)
        if self.due > now:
            await asyncio.sleep(self.due - now)
