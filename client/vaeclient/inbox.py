"""Hands what arrives to the program, once each, and learns what the program made of it."""

import asyncio
import inspect
import logging
from collections import OrderedDict, deque
from collections.abc import Callable, Coroutine, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from vaeclient.client import Client
from vaeclient.errors import Closed
from vaeclient.incoming import Incoming

logger = logging.getLogger("vaeclient")

REMEMBERED = 4096  # Fewer than a notification socket's 9,999 numbers, which then come again.
FAREWELL = 3.0  # Seconds for the last answers to leave.


class Verdict(NamedTuple):
    refusal: str = ""
    later: bool = False
    answer: str = ""  # JSON, for the one notification whose response has a body.


TAKEN, LATER = Verdict(), Verdict(later=True)


class Once:
    """Runs the work for a key once, so that a repeat gets the first one's verdict."""

    def __init__(self) -> None:
        self._running: dict[Hashable, asyncio.Task[Verdict]] = {}
        self._decided: OrderedDict[Hashable, asyncio.Task[Verdict]] = OrderedDict()

    def run(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, Verdict]]) -> asyncio.Task[Verdict]:
        if known := self._running.get(key) or self._decided.get(key):
            return known
        task = self._running[key] = asyncio.create_task(work())
        task.add_done_callback(lambda _: self._remember(key))
        return task

    def _remember(self, key: Hashable) -> None:
        task = self._running.pop(key)
        if not task.cancelled() and not task.result().later:
            self._decided[key] = task
            if len(self._decided) > REMEMBERED:
                self._decided.popitem(last=False)

    async def close(self) -> None:
        if tasks := list(self._running.values()):
            try:
                await asyncio.wait(tasks, timeout=FAREWELL)
            finally:
                for task in tasks:
                    task.cancel()
            await asyncio.wait(tasks)


@dataclass(eq=False)
class _Entry:
    item: Incoming
    verdict: asyncio.Future[Verdict]
    reader: asyncio.Task[Any] | None = None

    def decide(self, verdict: Verdict) -> None:
        if not self.verdict.done():
            self.verdict.set_result(verdict)


class Inbox:
    """What a `Vehicle` and an `Application` share: how they are opened, read and closed."""

    def __init__(self, client: Client, room: int) -> None:
        self.client, self._room = client, room
        self._once = Once()
        self._closing: asyncio.Task[None] | None = None
        self._opened = False
        self._waiting: deque[_Entry] = deque()
        self._in_hand: list[_Entry] = []
        self._errors: deque[BaseException] = deque()
        self._changed = asyncio.Event()
        self._receiving = False
        self._failure: BaseException | None = None

    async def _start(self) -> None:
        raise NotImplementedError

    async def _stop(self) -> None:
        raise NotImplementedError

    async def __aenter__(self) -> Self:
        if self._opened:
            raise Closed(f"This {type(self).__name__} has been opened before. Make a new one.")
        await self.client.__aenter__()
        self._opened = self._receiving = True
        try:
            await self._start()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._settle(_verdict_on(error))
        await self.close()

    async def close(self) -> None:
        """Ends `async for` and `serve`, sends the last answers, and disconnects."""
        if self._opened:
            self._settle(TAKEN)
            self._stop_receiving()
            self._closing = self._closing or asyncio.create_task(self._close())
            await asyncio.wait([self._closing])
            self._closing.result()

    async def _close(self) -> None:
        try:
            await self._stop()
        finally:
            await self.client.__aexit__()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Incoming:
        """Acknowledges the previous one, and waits for the next."""
        self._settle(TAKEN)
        while not self._waiting or self._errors:
            if self._errors:
                raise self._errors.popleft()
            if not self._receiving:
                raise self._failure or StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        entry = self._waiting.popleft()
        entry.reader = asyncio.current_task()
        self._in_hand.append(entry)
        return entry.item

    async def serve(self, handler: Callable[[Incoming], object]) -> None:
        """Calls the handler for each in turn, until `close`. If it raises, that one is refused."""
        async for item in self:
            try:
                if inspect.isawaitable(result := handler(item)):
                    await result
            except Exception as error:
                logger.exception("The handler raised, so the %s is refused.", type(item).__name__)
                self._settle(_verdict_on(error))
            except BaseException:
                self._settle(LATER)
                raise

    def acknowledge(self, item: Incoming) -> None:
        """Now, and not only when the loop asks for the next."""
        self._decide(item, TAKEN)

    def refuse(self, item: Incoming, reason: str) -> None:
        """Instead of acknowledging it. Its sender learns that it was not delivered."""
        self._decide(item, Verdict(reason or "No reason given"))

    def postpone(self, item: Incoming) -> None:
        """Instead of acknowledging it. The server sends it again, until it expires."""
        self._decide(item, LATER)

    def _decide(self, item: Incoming, verdict: Verdict) -> None:
        for entry in self._in_hand:
            if entry.item is item:
                return entry.decide(verdict)
        if self._receiving:
            raise ValueError("It has been answered already: that happens when the loop asks for the next.")
        return None

    def _settle(self, verdict: Verdict) -> None:
        """What this task holds, and what tasks that have ended held. Another may still be at work."""
        for entry in list(self._in_hand):
            reader = entry.reader
            if reader and reader is not asyncio.current_task():
                if not reader.done():
                    continue
                if reader.cancelled() or reader.exception():
                    entry.decide(LATER if reader.cancelled() else _verdict_on(reader.exception()))
            entry.decide(verdict)  # The first decision holds.
            self._in_hand.remove(entry)

    async def _hand_over(self, item: Incoming) -> Verdict:
        if not self._receiving:
            return LATER
        entry = _Entry(item, asyncio.get_running_loop().create_future())
        self._waiting.append(entry)
        if len(self._waiting) > self._room:  # The server repeats it, unless it has expired by now.
            self._waiting.popleft().decide(LATER)
        self._changed.set()
        return await entry.verdict

    def _interrupt(self, error: BaseException) -> None:
        """The loop raises it once."""
        self._errors.append(error)
        self._changed.set()

    def _stop_receiving(self, failure: BaseException | None = None) -> None:
        self._receiving, self._failure = False, failure or self._failure
        for entry in (*self._waiting, *self._in_hand):
            entry.decide(LATER)
        self._waiting.clear()
        self._in_hand.clear()
        self._changed.set()


def _verdict_on(error: BaseException | None) -> Verdict:
    """An exception's text may hold secrets, so only its type is told."""
    if error is None:
        return TAKEN
    return Verdict(f"The handler raised {type(error).__name__}") if isinstance(error, Exception) else LATER
