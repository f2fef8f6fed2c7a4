"""What one batch of a long job tells the next: how many rows to take, and where to go on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from django.db import connection, transaction

BATCH = 500
LARGEST = 10_000
SHORT = 0.02  # Seconds for one batch. Messages wait for its locks on SQLite, and for its log on PostgreSQL.

# With statistics from before the backlog, the planner would read and sort all of it for each batch.
_NO_SORT = "SET LOCAL enable_sort = off; SET LOCAL jit = off"
# Or the kernel keeps the changed pages until a checkpoint, and every commit then waits behind them.
_WRITE_STEADILY = "SET LOCAL backend_flush_after = '512kB'"


@dataclass
class Stride:
    size: int = BATCH
    # Where the last batch ended. From the start, each would pass the dead index entries of all before it.
    reached: Any = None
    done: bool = False
    started: float = 0.0

    def note(self, count: int, reached: Any) -> int:
        """Takes the outcome of a batch, and returns its count."""
        self.done, self.reached = count < BATCH, reached
        fitting = count * SHORT / max(time.monotonic() - self.started, 1e-6)
        self.size = max(BATCH, min(int(fitting), 2 * self.size, LARGEST))
        return count


_turn: ContextVar[tuple[list[Stride], Iterator[Stride]] | None] = ContextVar("turn", default=None)


@contextmanager
def turn(strides: list[Stride]) -> Iterator[None]:
    """One call of a step. It gets the strides of its last call, in the order in which it asked for them."""
    token = _turn.set((strides, iter(list(strides))))
    try:
        yield
    finally:
        _turn.reset(token)


def take() -> Stride:
    """For the batch that begins now. Outside a chore, each is a first one."""
    known, waiting = _turn.get() or ([], iter(()))
    if not (stride := next(waiting, None)):
        known.append(stride := Stride())
    stride.started = time.monotonic()
    return stride


def along_index(statement: str, parameters: Any) -> tuple[int, Any]:
    """Runs a batch on PostgreSQL. The statement gives its count, and the place that it has reached."""
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute(f"{_NO_SORT}; {_WRITE_STEADILY}")
        cursor.execute(statement, parameters)
        return cursor.fetchone()
