"""A row's servers, its rounds, and the lines that it reports."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing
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
    at_most: float | None = None


class Run:
    def __init__(
        self,
        services: Services | None,
        receiver: load.Receiver,
        rounds: int,
        stack: ExitStack,
        migrated: Server | None = None,
    ) -> None:
        self.services, self.receiver, self.rounds, self.stack = services, receiver, rounds, stack
        self.migrated, self.generator_load = migrated, 0.0

    async def ours(self, **settings: Any) -> Stage:
        return self.stack.enter_context(
            closing(await asyncio.to_thread(Stage, self.services, self.receiver, self.migrated, **settings))
        )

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
