"""Stores the frames that devices may send faster than we can store them, such as uplinks.

Clients share each batch evenly, counted in the rows that their frames cause. Urgent frames have batches of
their own. A client that stays behind gets quick refusals. The queue has its own thread, so that deliveries
and answers never wait for it.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from apps.access.link.batches import Done, counted
from apps.access.link.session import Session
from apps.core.runtime.database.dbthread import DatabaseThread, Pace, reconnecting
from apps.core.runtime.monitoring import metrics
from apps.core.sbi import problems

BATCH_ROWS = 400
BATCH_CLIENTS = 100
SPACING = 0.012  # Seconds from one batch to the next while frames keep coming, so that each has several.
BEHIND_ROWS, BEHIND_SECONDS = 2000, 1.0  # A client that is behind by both gets refusals.
MAX_FRAMES, MAX_BYTES = 20_000, 32 * 1024 * 1024  # So does one with this much waiting, however new it is.
WIDE_ROWS = BATCH_ROWS // 2  # A frame that causes so many has a wide fan-out.
WIDE_REST, OVERLOAD_REST = 3, 1  # See `_rest`.
RECENTLY = 2.0  # Seconds.
AFTER_OUTAGE = 0.5
LAST_WORK = 2.0  # Seconds for what still waits when the link stops.
OVERLOADED = problems.unavailable("This client's vehicles send faster than we can store. Try again.")


class Share(NamedTuple):
    """One client's part of a batch. The operation stores the first items, until they have caused `rows`."""

    items: Sequence[Any]
    rows: int


class Stored(NamedTuple):
    results: Sequence[Any]  # Of the share's first items, and at least of one.
    rows: int  # What they have caused.


Operation = Callable[[Sequence[Share]], Sequence[Stored]]


class _Entry(NamedTuple):
    item: Any
    done: Done
    size: int
    since: float


@dataclass(slots=True)
class _Line:
    """One client's waiting frames of one kind."""

    entries: deque[_Entry] = field(default_factory=deque)
    size: int = 0
    rows_each: float = 1.0  # As in its last batch.
    rests_until: float = 0.0
    refused: int = 0  # Since its last batch.
    is_overloaded: bool = False  # It stays so until it has no refusal from one batch to the next.

    @property
    def rows(self) -> float:
        return len(self.entries) * self.rows_each

    def is_full(self, now: float) -> bool:
        """A burst may wait. Once that has not helped, the line is kept short, so that answers stay quick."""
        is_behind = self.rows >= BEHIND_ROWS and (
            self.is_overloaded or now > self.entries[0].since + BEHIND_SECONDS
        )
        return is_behind or len(self.entries) >= MAX_FRAMES or self.size >= MAX_BYTES

    def finish(self, results: Sequence[Any]) -> None:
        for result in results:
            entry = self.entries.popleft()
            self.size -= entry.size
            entry.done(result)


class FairQueue:
    def __init__(self) -> None:
        self._database = DatabaseThread()
        # By urgency and operation, and then by client, in turn.
        self._lines: dict[tuple[bool, Operation], dict[int, _Line]] = {}
        self._pace = Pace(SPACING)
        self._working: asyncio.Task[None] | None = None
        self._light_at = -math.inf  # When a batch last had frames of an ordinary cost.

    def add(
        self, operation: Operation, item: Any, done: Done, session: Session, size: int, urgent: bool = False
    ) -> None:
        """Queues an item of `size` bytes. `done` gets its result, or at once the refusal."""
        if self.is_full(operation, session, urgent):
            self.refuse(operation, done, session, urgent)
            return
        lines = self._lines.setdefault((urgent, operation), {})
        line = lines.get(client_id := session.principal.client_id) or lines.setdefault(client_id, _Line())
        line.entries.append(_Entry(item, counted(session, done), size, time.monotonic()))
        line.size += size
        self._working = self._working or asyncio.create_task(self._work())

    def is_full(self, operation: Operation, session: Session, urgent: bool = False) -> bool:
        """Tells whether the session's client would be refused another such item."""
        line = self._lines.get((urgent, operation), {}).get(session.principal.client_id)
        return bool(line and line.is_full(time.monotonic()))

    def refuse(self, operation: Operation, done: Done, session: Session, urgent: bool = False) -> None:
        """Answers an item for which `is_full` has said that there is no room."""
        metrics.count(metrics.REFUSED, "overload")
        line = self._lines[urgent, operation][session.principal.client_id]
        line.refused, line.is_overloaded = line.refused + 1, True
        done(OVERLOADED)

    async def close(self) -> None:
        """Stores what it can in time. The rest gets no answer, so its devices send it again."""
        if working := self._working:
            await asyncio.wait([working], timeout=LAST_WORK)
            working.cancel()
        await self._database.close()

    async def _work(self) -> None:
        try:
            while any(self._lines.values()):
                await self._pace.keep()
                for (_, operation), lines in sorted(self._lines.items(), key=lambda pair: not pair[0][0]):
                    await self._store_batch(operation, lines)
        finally:
            self._working = None

    async def _store_batch(self, operation: Operation, lines: dict[int, _Line]) -> None:
        began = time.monotonic()
        ready = (pair for pair in lines.items() if pair[1].rests_until <= began)
        if not (shares := _shares(dict(islice(ready, BATCH_CLIENTS)))):
            return
        try:
            outcomes = await self._database.run(reconnecting, operation, list(shares.values()))
        except Exception as error:
            problem = problems.from_exception(error)
            if problem.status == 503:  # All that waits would meet the same outage.
                self._refuse_all(problem)
                await asyncio.sleep(AFTER_OUTAGE)
                return
            outcomes = [Stored([problem] * len(each.items), len(each.items)) for each in shares.values()]
        ended = time.monotonic()
        for client_id, (results, rows) in zip(shares, outcomes, strict=True):
            line = lines.pop(client_id)
            line.rows_each = max(rows / len(results), 1.0)
            if line.rows_each < WIDE_ROWS:
                self._light_at = began
            line.finish(results)
            if line.entries:
                line.rests_until = ended + (ended - began) * self._rest(line, len(results), began)
                line.refused, line.is_overloaded = 0, bool(line.refused)
                lines[client_id] = line  # Behind the others.

    def _rest(self, line: _Line, stored: int, now: float) -> int:
        """Returns how many times as long as its batch took a client must now wait.

        That frees the database and the workers too: for other clients, if its fan-out is wide, and for
        warnings, if most of what it sends is refused anyway.
        """
        if line.rows_each >= WIDE_ROWS and now < self._light_at + RECENTLY:
            return WIDE_REST
        return OVERLOAD_REST if line.refused > stored else 0

    def _refuse_all(self, problem: problems.Problem) -> None:
        for lines in self._lines.values():
            while lines:
                _, line = lines.popitem()
                line.finish([problem] * len(line.entries))


def _shares(lines: dict[int, _Line]) -> dict[int, Share]:
    """Divides a batch evenly. What one client does not need goes to the others."""
    shares, left = {}, float(BATCH_ROWS)
    for served, (client_id, line) in enumerate(sorted(lines.items(), key=lambda pair: pair[1].rows)):
        rows = max(left / (len(lines) - served), 1.0)
        entries = islice(line.entries, math.ceil(rows / line.rows_each))
        shares[client_id] = Share([entry.item for entry in entries], math.ceil(rows))
        left -= min(rows, line.rows)
    return shares
