"""Frames that each take a transaction. They have a thread of their own, so that no round waits for them."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from apps.access.link import store
from apps.access.link.batches import Batches, flushed
from apps.access.link.session import Session
from apps.core.runtime.database.dbthread import DatabaseThread

PER_CLIENT = 4  # Calls in the thread's queue. A client's further ones wait, so that clients take turns.

_call = store.each(lambda service, *arguments: service(*arguments))


class Calls:
    def __init__(self, batches: Batches) -> None:
        self.batches, self.database = batches, DatabaseThread()
        self.running: set[asyncio.Task[None]] = set()
        self.turns: defaultdict[int, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(PER_CLIENT))

    def add(self, session: Session, call: tuple, done: Callable[[Any], None]) -> None:
        """`call` is a service and its arguments. The device's next frame waits for `session.call`."""
        session.call = task = asyncio.create_task(self._run(session, session.call, call, done))
        self.running.add(task)
        task.add_done_callback(self.running.discard)

    async def _run(
        self, session: Session, earlier: asyncio.Task[None] | None, call: tuple, done: Callable[[Any], None]
    ) -> None:
        if earlier:
            await asyncio.wait([earlier])
        if session.unstored or session.outgoing.answered:  # What it has sent before is stored first.
            self.batches.add(_nothing, None, _nothing, session)
            await flushed(session)
        async with self.turns[session.principal.client_id]:
            [[result]] = await self.database.run(store.write, {_call: [call]})
        if session.call is asyncio.current_task():
            session.call = None
        done(result)

    async def close(self) -> None:
        """Those that have not begun get no answer, so their devices send them again."""
        for task in self.running:
            task.cancel()
        await self.database.close()


def _nothing(_: object) -> None:
    pass
