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

    def holding(self) -> Holding:
        room = self.batch if len(self.waiting) < self.window else 0
        clock = time.monotonic()
        since = time.time() - clock + next(iter(self.busy.values()), clock)
        lingers, is_behind = self.is_followed(clock), clock < self.behind_at + RENEW
        return Holding(tuple(self.busy), room, since, lingers, is_behind, self.part.reads)

    def is_followed(self, clock: float) -> bool:
        """Whether its rows may be read the short way."""
        return self.is_healthy and clock < self.succeeded_at + LINGER

    def is_due(self, clock: float) -> bool:
        """For a renewal. Slots change hands only then."""
        return clock - self.renewed_at > (RENEW_SHARED if self.part.others else RENEW)
