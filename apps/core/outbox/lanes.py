"""What a dispatcher keeps in memory of each receiver that it holds."""

import math
import time
from collections import deque
from dataclasses import dataclass, field

from apps.core.outbox import queue
from apps.core.outbox.outcomes import Job, Outcome
from apps.core.outbox.queue import Holding
from apps.core.outbox.shares import Part

RENEW = 1.0
RENEW_SHARED = 0.25
LINGER = 2.0  # A receiver stays leased for so long after a plain success.
# A client's busy receivers share so many rows in memory, and the requests in flight of so many receivers.
ROWS_PER_CLIENT = 4096
WINDOWS_PER_CLIENT = 32


@dataclass
class Run:
    """Rows of one ordering key, to be sent one after the other."""

    jobs: list[Job]
    stale_at: float


@dataclass
class Lane:
    """A leased receiver."""

    client_id: int
    window: int  # Requests in flight. It grows with each success and halves on a failure.
    batch: int = queue.FIRST_BATCH
    renewed_at: float = 0.0
    failed_at: float = 0.0
    senders: int = 0
    busy: dict[int, float] = field(default_factory=dict)  # `renewed_at` when each key was read, in order.
    waiting: deque[Run] = field(default_factory=deque)
    has_more: bool = True  # The last read may have left rows, which no further wake-up will announce.
    part: Part = field(default_factory=Part)
    is_healthy: bool = False
    succeeded_at: float = -math.inf
    behind_at: float = -math.inf
    sent: list[Outcome] = field(default_factory=list)  # Plain successes that are not stored yet.
    newest: Job | None = None  # Unused. Released callers may pass it.
    taken_at: float = field(default_factory=time.monotonic)
    read_at: float = -math.inf
    in_hand: int = 0  # The rows of its busy keys.
    siblings: int = 1  # Its client's busy lanes.
    is_retiring: bool = False  # It reads no more, and then makes way for another of its client's receivers.
    has_backlog: bool = False  # Its last rows were not all urgent.
    interrupted: set[int] = field(default_factory=set)  # Keys whose runs go on only with urgent rows.
    fault_at: float = 0.0  # Unlike `failed_at`, also for an answer that ends its notification.

    @property
    def max_window(self) -> int:
        concurrency = self.part.concurrency
        return max(min(concurrency, concurrency * WINDOWS_PER_CLIENT // self.siblings), 1)

    @property
    def room(self) -> int:
        """How many rows it may read now. None until half of its share is free, so that reads stay large."""
        share = max(ROWS_PER_CLIENT // self.siblings, 1)
        if self.is_retiring or len(self.waiting) >= self.window or self.in_hand > share // 2:
            return 0
        return min(self.batch, share - self.in_hand)

    def add(self, jobs: list[Job], stale_at: float) -> None:
        """Queues a run for each ordering key. The jobs are sorted by priority, as they were read."""
        runs: dict[int, list[Job]] = {}
        for job in jobs:
            runs.setdefault(job.ordering_key, []).append(job)
        # Not the time of this read: whoever ends a row after our last lock must count it as in flight.
        self.busy.update(dict.fromkeys(runs, self.renewed_at))
        self.waiting.extend(Run(own, stale_at) for own in runs.values())
        self.in_hand += len(jobs)
        if jobs:
            self.has_backlog = not jobs[-1].is_urgent
            if jobs[0].is_urgent:
                self.waiting = deque(sorted(self.waiting, key=lambda run: not run.jobs[0].is_urgent))

    def release(self, run: Run) -> None:
        """Frees the run's key. Its rows that were not sent are read again."""
        self.busy.pop(run.jobs[0].ordering_key, None)
        self.interrupted.discard(run.jobs[0].ordering_key)
        self.in_hand -= len(run.jobs)

    def interrupt(self) -> None:
        """Gives up the unsent backlog in hand, since an urgent row waits in the database.

        Reads stay small until the requests in flight have ended: one may have the urgent row's key.
        """
        self.read_at = -math.inf
        if self.has_backlog:
            runs, self.waiting = self.waiting, deque()
            for run in runs:
                (self.waiting.append if run.jobs[0].is_urgent else self.release)(run)
            self.interrupted = set(self.busy)
            self.batch = min(self.batch, self.window)

    def holding(self) -> Holding:
        clock = time.monotonic()
        since = time.time() - clock + next(iter(self.busy.values()), clock)
        lingers, is_behind = self.is_followed(clock), clock < self.behind_at + RENEW
        busy = tuple(self.busy)
        return Holding(busy, self.room, since, lingers, is_behind, self.part.reads, read_at=self.read_at)

    def is_followed(self, clock: float) -> bool:
        """Whether its rows may be read the short way."""
        return self.is_healthy and not self.is_retiring and clock < self.succeeded_at + LINGER

    def is_due(self, clock: float) -> bool:
        """For a renewal. Slots change hands only then."""
        return clock - self.renewed_at > (RENEW_SHARED if self.part.others else RENEW)
