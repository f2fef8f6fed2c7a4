"""Sends the outbox: in order per ordering key, and concurrently across keys and receivers."""

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field

from django.conf import settings

from apps.core.outbox import leases
from apps.core.outbox.leases import Holding, Lease, Round
from apps.core.outbox.outcomes import Job, Outcome, style_of
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, Pace, pause, reconnecting
from apps.core.runtime.processes import heartbeats, wakeups

logger = logging.getLogger(__name__)

POLL = 0.25
SPACING = 0.012
RENEW = 2.0
# No row is sent later than this after it was read. That bounds how long a revocation takes, and stops a
# worker that has lost the database well before its leases pass to another.
SHELF_LIFE = 1.0
FIRST_WINDOW = 4
MAX_BATCH = 1024
MAX_RECEIVERS = 2000
MAX_RECEIVERS_PER_CLIENT = 1000
GRACE = 3.0
# A plain success may wait so long to be stored, and shares the next row's round if one comes.
UNHURRIED = 0.1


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
    batch: int = leases.FIRST_BATCH
    renewed_at: float = 0.0
    failed_at: float = 0.0
    senders: int = 0
    busy: dict[int, float] = field(default_factory=dict)  # When each key's rows were read, the oldest first.
    waiting: deque[Run] = field(default_factory=deque)
    has_more: bool = True  # The last read may have left rows, which no further wake-up will announce.

    def holding(self) -> Holding:
        room = self.batch if len(self.waiting) < self.window else 0
        clock = time.monotonic()
        return Holding(tuple(self.busy), room, time.time() - clock + next(iter(self.busy.values()), clock))


class Dispatcher:
    def __init__(
        self, send: Callable[[Job], Awaitable[Outcome | None]], sockets: Collection[int] | None = None
    ) -> None:
        """`send` returns None if its socket has gone. `sockets` is a live view of the connected receivers."""
        self.send = send
        self.sockets = sockets
        self.lanes: dict[int, Lane] = {}
        self.touched: set[int] = set()
        self.outcomes: list[Outcome] = []
        self.senders: set[asyncio.Task[None]] = set()
        self.woken = asyncio.Event()
        self.timer: asyncio.TimerHandle | None = None
        self.database = DatabaseThread()

    async def run(self, stopping: Callable[[], bool], linger: float) -> None:
        """Returns once there has been nothing to send for `linger` seconds, or `stopping` says so."""
        channel = wakeups.OUTBOX if self.sockets is None else wakeups.SOCKETS
        listener = asyncio.create_task(wakeups.listen(channel, self.woken.set))
        active_at, pace = time.monotonic(), Pace(SPACING)
        try:
            while not stopping() and time.monotonic() - active_at < linger:
                await self._round()
                if self.lanes or self.senders:
                    active_at = time.monotonic()
                await pause(self.woken, POLL)
                await pace.keep()
        finally:
            listener.cancel()
            await self._leave()
            await asyncio.wait([listener])

    async def _round(self, leaving: bool = False) -> None:
        started = time.monotonic()
        if self.timer:
            self.timer.cancel()
        outcomes, self.outcomes, self.timer = self.outcomes, [], None
        touched, self.touched = self.touched, set()
        touched |= {pk for pk, lane in self.lanes.items() if leaving or started - lane.renewed_at > RENEW}
        shares = Counter(lane.client_id for lane in self.lanes.values())
        round_ = Round(
            heartbeats.process_name(),
            {pk: lane.holding() for pk, lane in self.lanes.items()},
            touched & self.lanes.keys(),
            outcomes,
            claim=len(self.lanes) < MAX_RECEIVERS,
            crowded=[client for client, share in shares.items() if share >= MAX_RECEIVERS_PER_CLIENT],
            leaving=leaving,
            sockets=None if self.sockets is None else set(self.sockets),
        )
        try:
            looked_at = await self.database.run(reconnecting, leases.exchange, round_)
        except OUTAGE as error:
            logger.warning("The outbox cannot reach the database: %s", type(error).__name__)
            self.outcomes[:0] = outcomes
            self.touched |= touched
            await asyncio.sleep(1)
            return
        for pk, lease in looked_at.items():
            if lease:
                self._take(pk, lease, started, round_.holdings.get(pk, Holding()))
            elif lane := self.lanes.pop(pk, None):
                lane.waiting.clear()
        if len(looked_at) >= leases.CLAIM:
            self.woken.set()

    def _take(self, pk: int, lease: Lease, read_at: float, asked: Holding) -> None:
        lane = self.lanes.setdefault(
            pk, Lane(lease.client_id, min(FIRST_WINDOW, settings.VAE_NOTIFY_CONCURRENCY))
        )
        lane.renewed_at = read_at
        lane.has_more = (
            bool(asked.busy) or len(lease.jobs) >= asked.room or lease.failing or lease.passed_over
        )
        if lease.failing:
            lane.window, lane.batch = 1, 1
        runs: dict[int, list[Job]] = {}
        for job in lease.jobs:
            runs.setdefault(job.ordering_key, []).append(job)
        lane.busy.update(dict.fromkeys(runs, read_at))
        lane.waiting.extend(Run(jobs, time.monotonic() + SHELF_LIFE) for jobs in runs.values())
        if not lane.busy or (lane.has_more and pk in self.touched):
            self._touch(pk)
        self._staff(pk, lane)

    def _touch(self, pk: int, at_once: bool = True) -> None:
        self.touched.add(pk)
        if at_once:
            self.woken.set()
        elif not self.timer:
            self.timer = asyncio.get_running_loop().call_later(UNHURRIED, self.woken.set)

    def _staff(self, pk: int, lane: Lane) -> None:
        for _ in range(min(lane.window - lane.senders, len(lane.waiting))):
            lane.senders += 1
            sender = asyncio.create_task(self._work(pk, lane))
            self.senders.add(sender)
            sender.add_done_callback(self.senders.discard)

    async def _work(self, pk: int, lane: Lane) -> None:
        try:
            while lane.waiting and lane.senders <= lane.window:
                run = lane.waiting.popleft()
                is_plain = await self._send_run(pk, lane, run)
                # The next round stores the outcomes before it reads, so the key's place is kept.
                lane.busy.pop(run.jobs[0].ordering_key, None)
                lane.has_more |= not is_plain
                if len(lane.waiting) < lane.window:
                    self._touch(pk, at_once=lane.has_more)
        finally:
            lane.senders -= 1

    async def _send_run(self, pk: int, lane: Lane, run: Run) -> bool:
        """Whether all were sent, and nobody waits to learn that. The others are read again."""
        is_plain = True
        for job in run.jobs:
            stale = time.monotonic() > run.stale_at or lane.failed_at > run.stale_at - SHELF_LIFE
            if stale or time.time() >= job.expires or self.lanes.get(pk) is not lane:
                lane.batch = max(lane.batch * 7 // 8, lane.window)
                return False
            try:
                outcome = await self.send(job)
            except Exception:
                logger.exception("Cannot send %s", job.webhook_id)
                outcome = Outcome(job, "The server failed; its log has the cause", retry=True)
            if outcome is None:
                return False
            self.outcomes.append(outcome)
            is_plain &= outcome.sent and not style_of(job.kind).answered
            if outcome.retry or outcome.refused:
                lane.window = max(lane.window // 2, 1)
                lane.failed_at = time.monotonic()  # The database decides whether the others may go on.
                return False
            lane.batch = min(lane.batch + 1, MAX_BATCH)
            if lane.window < settings.VAE_NOTIFY_CONCURRENCY:
                lane.window += 1
                self._staff(pk, lane)
        return is_plain

    async def _leave(self) -> None:
        """Lets requests in flight finish, then hands the receivers back."""
        for lane in self.lanes.values():
            lane.failed_at = float("inf")
        if self.senders:
            _, unfinished = await asyncio.wait(self.senders, timeout=GRACE)
            for sender in unfinished:
                sender.cancel()
        try:
            await self._round(leaving=True)
        finally:
            await self.database.close()
