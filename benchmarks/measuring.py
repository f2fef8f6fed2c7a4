"""A row's servers, its rounds, and the lines that it reports."""

import asyncio
import gc
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from benchmarks import load, stage
from benchmarks.stage import Stage
from tests.support.server import Server
from tests.support.services import Services


class Line(NamedTuple):
    work: str
    figure: float
    unit: str
    baseline: float | None = None
    at_least: float | None = None  # The ratio to the baseline, or without one the figure.
    at_most: float | None = None  # 0 marks a count of faults, which is judged in both modes.


class Sizes(NamedTuple):
    """The loads of the rows on a busy road. Each is a flag."""

    vehicles: int = 1000
    seconds: float = 15
    hazards: int = 1000
    road_km: float = 100
    radius: float = 500
    steps: tuple[int, ...] = (250, 500, 1000, 2000, 3000)
    carried: float = 0
    jam_seconds: float = 20
    jam_acks: int = 0
    subscriptions: int = 1000
    uplinks: int = 400
    patience: float = 20


def _busy_seconds() -> float:
    """The time that this thread has run, or has waited for a core."""
    return sum(map(int, Path("/proc/thread-self/schedstat").read_text().split()[:2])) / 1e9


class Run:
    def __init__(
        self,
        services: Services | None,
        receiver: load.Receiver,
        rounds: int,
        stack: ExitStack,
        migrated: Server | None = None,
        sizes: Sizes | None = None,
    ) -> None:
        self.sizes = sizes or Sizes()
        self.services, self.receiver, self.rounds, self.stack = services, receiver, rounds, stack
        self.migrated, self.generator_load = migrated, 0.0

    async def ours(self, **settings: Any) -> Stage:
        return self.stack.enter_context(
            closing(await asyncio.to_thread(Stage, self.services, self.receiver, self.migrated, **settings))
        )

    @asynccontextmanager
    async def briefly(self, **settings: Any) -> AsyncIterator[Stage]:
        """Our server for one part of a row, so that its backlog cannot slow the next part."""
        ours = await asyncio.to_thread(Stage, self.services, self.receiver, self.migrated, **settings)
        try:
            yield ours
        finally:
            self.receiver.got = len
            await asyncio.to_thread(ours.close)

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Notes how busy the generator is, and keeps its garbage collector's pauses out of the figures."""
        gc.disable()
        started, busy = time.monotonic(), _busy_seconds()
        try:
            yield
        finally:
            share = (_busy_seconds() - busy) / (time.monotonic() - started)
            self.generator_load = max(self.generator_load, share)
            gc.enable()

    def stock(self, web_processes: int = 1) -> tuple[int, int] | None:
        return self.services and self.stack.enter_context(
            stage.baseline(self.services, self.receiver, web_processes)
        )

    async def alternate(self, *sides: Callable[[], Awaitable[Any]] | None, rounds: int = 0) -> list[Any]:
        """Each side's median, of rounds taken in turns after one that warms up. A side may give a tuple."""
        results: list[list[Any]] = [[] for _ in sides]
        for _ in range((rounds or self.rounds) + 1):
            for side, own in zip(sides, results, strict=True):
                if side:
                    started, used = time.monotonic(), time.process_time()
                    own.append(await side())
                    share = (time.process_time() - used) / (time.monotonic() - started)
                    self.generator_load = max(self.generator_load, share)
                    await asyncio.sleep(0.5)
        return [_median(own[1:]) if own else None for own in results]


def _median(values: list[Any]) -> Any:
    return (
        [median(column) for column in zip(*values, strict=True)]
        if isinstance(values[0], tuple)
        else median(values)
    )
