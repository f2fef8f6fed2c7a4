"""Sends the outbox: in order per ordering key, and concurrently across keys and receivers."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Collection

from apps.core.outbox import fairness, following, leases
from apps.core.outbox.lanes import Lane, Run
from apps.core.outbox.leases import Lease, Round
from apps.core.outbox.models import urgent_id
from apps.core.outbox.outcomes import Job, Outcome, style_of
from apps.core.outbox.queue import Holding
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, Pace, pause, reconnecting
from apps.core.runtime.processes import heartbeats, wakeups

logger = logging.getLogger(__name__)

POLL = 0.25
SPACING = 0.006  # Half the link's, so that its commits seldom wait here too.
IDLE_POLL = 1.0
LULL = 15.0  # For so long after the last work, a retry may be near.
BEHIND = 256  # A read that brings so many rows, and leaves more, shows that another worker could help.
# No row is sent later than this after it was read. That bounds how long a revocation takes, and stops a
# worker that has lost the database before its leases pass to another.
SHELF_LIFE = 1.0
SURE_LEASE = leases.LEASE.total_seconds() - SHELF_LIFE
FIRST_WINDOW = 4
MAX_BATCH = 1024
MAX_RECEIVERS = 2000
MAX_RECEIVERS_PER_CLIENT = 1000
MIN_RECEIVERS_PER_CLIENT = 32  # However many the other clients hold.
TENURE = 5.0  # After so long, a receiver makes way if its client can take no further one.
GRACE = 3.0
UNHURRIED = 0.05  # A plain success may wait so long to be stored, so that one commit serves many.


class Dispatcher:
    def __init__(
        self, send: Callable[[Job], Awaitable[Outcome | None]], sockets: Collection[int] | None = None
    ) -> None:
        """`send` returns None if its socket has gone. `sockets` is a live view of the connected receivers."""
        self.send = send
        self.sockets = sockets
        self.lanes: dict[int, Lane] = {}
        self.touched: set[int] = set()  # Receivers that may have rows to read, held or not.
        self.outcomes: list[Outcome] = []
        self.senders: set[asyncio.Task[None]] = set()
        self.woken = asyncio.Event()
        self.database = DatabaseThread()
        self.round_at, self.active_at = 0.0, time.monotonic()
        self.store_at = math.inf  # The lanes' plain successes.

    async def run(self, stopping: Callable[[], bool], linger: float) -> None:
        """Returns once there has been nothing to send for `linger` seconds, or `stopping` says so."""
        channel = wakeups.OUTBOX if self.sockets is None else wakeups.SOCKETS
        listener = asyncio.create_task(wakeups.hear([channel], self._heard))
        pace = Pace(SPACING)
        try:
            while not stopping() and time.monotonic() - self.active_at < linger:
                await self._step()
                await pause(self.woken, self.round_at - time.monotonic())
                await pace.keep()
        finally:
            listener.cancel()
            await self._leave()
            await asyncio.wait([listener])

    def _heard(self, ids: set[int]) -> None:
        self.touched |= ids | (self.lanes.keys() if wakeups.ANYTHING in ids else set())
        self.woken.set()

    async def _step(self, leaving: bool = False) -> None:
        touched, self.touched = self.touched, set()
        self.woken.clear()
        touched = self._interrupt(touched)
        self._count_siblings()
        try:
            others = touched - self._followed(touched)
            if (
                others
                or self.outcomes
                or leaving
                or self.sockets is not None
                or time.monotonic() >= self.round_at
            ):
                await self._round(others, leaving)
            # A failure that has come meanwhile must be stored before its key is read again.
            followed = self._followed(touched - others) - {each.job.receiver_id for each in self.outcomes}
            self._touch(*touched - others - followed)
            await self._follow(followed)
        except OUTAGE as error:
            logger.warning("The outbox cannot reach the database: %s", type(error).__name__)
            self.touched |= touched
            await asyncio.sleep(1)

    def _interrupt(self, touched: set[int]) -> set[int]:
        """Interrupts the lanes that have a new urgent row, and returns the touched receivers.

        Not at the wake-up itself, when a read that lacks the row may be under way.
        """
        urgent = {urgent_id(pk) for pk in touched} & self.lanes.keys()
        for pk in urgent:
            self.lanes[pk].interrupt()
        return touched - {urgent_id(pk) for pk in urgent} | urgent

    def _count_siblings(self) -> None:
        busy = Counter(lane.client_id for lane in self.lanes.values() if lane.busy)
        for lane in self.lanes.values():
            lane.siblings = busy[lane.client_id] + (not lane.busy)

    def _crowded(self) -> set[int]:
        """The clients that may take no further receiver. Each leaves as many places free as it has."""
        free = MAX_RECEIVERS - len(self.lanes)
        limit = max(min(free, MAX_RECEIVERS_PER_CLIENT), MIN_RECEIVERS_PER_CLIENT)
        held = Counter(lane.client_id for lane in self.lanes.values())
        return {client_id for client_id, count in held.items() if count >= limit}

    def _next_reads(self, ids: set[int]) -> dict[int, Holding]:
        """Chooses the lanes to read now. The others stay touched, or are touched once they have room."""
        wanted = {}
        for pk in ids:
            lane = self.lanes[pk]
            lane.has_more = True
            if lane.room:
                wanted[pk] = lane.client_id, Holding(room=lane.room, read_at=lane.read_at)
        reads = fairness.next_reads(wanted)
        self._touch(*wanted.keys() - reads.keys())
        return {pk: self.lanes[pk].holding()._replace(room=read.room) for pk, read in reads.items()}

    def _followed(self, ids: set[int]) -> set[int]:
        clock = time.monotonic()
        held = ((pk, self.lanes[pk]) for pk in ids & self.lanes.keys())
        return {pk for pk, lane in held if lane.is_followed(clock) and not lane.is_due(clock)}

    async def _follow(self, ids: set[int]) -> None:
        asked = {
            pk: (
                self.lanes[pk].client_id,
                holding._replace(sent=[each.job.id for each in self.lanes[pk].sent]),
            )
            for pk, holding in self._next_reads(ids).items()
        }
        sent = self._take_sent() if time.monotonic() >= self.store_at else []
        if not (sent or asked):
            return
        try:
            sent, jobs = await self.database.run(reconnecting, following.follow, sent, asked)
        finally:
            self.outcomes += sent
        for pk, own in jobs.items():
            # Nothing has checked the lease, which may have passed on if the answer was long in coming.
            if own is None or time.monotonic() > self.lanes[pk].renewed_at + SURE_LEASE:
                self.lanes[pk].is_healthy = False
                self._touch(pk)
            else:
                self._queue(pk, self.lanes[pk], own, asked[pk][1])

    def _take_sent(self) -> list[Outcome]:
        sent, self.store_at = [], math.inf
        for lane in self.lanes.values():
            sent += lane.sent
            lane.sent = []
        return sent

    async def _round(self, touched: set[int], leaving: bool) -> None:
        started = time.monotonic()
        sent, outcomes, self.outcomes = self._take_sent(), self.outcomes, []
        crowded = self._crowded()
        for lane in self.lanes.values():
            lane.is_retiring |= lane.client_id in crowded and started > lane.taken_at + TENURE
        touched = set(self._next_reads(touched & self.lanes.keys()))
        for pk, lane in self.lanes.items():
            if leaving or lane.is_due(started) or (lane.is_retiring and not lane.busy):
                touched.add(pk)
        round_ = Round(
            heartbeats.process_name(),
            {pk: lane.holding() for pk, lane in self.lanes.items()},
            touched,
            outcomes,
            crowded=crowded,
            leaving=leaving,
            sockets=None if self.sockets is None else set(self.sockets),
            followed=[pk for pk, lane in self.lanes.items() if lane.is_followed(started)],
        )
        try:
            looked_at = await self.database.run(reconnecting, _exchange, sent, round_)
        except OUTAGE:
            self.outcomes[:0] = sent + outcomes
            raise
        for pk, lease in looked_at.items():
            if lease:
                self._take(pk, lease, started, round_.holdings.get(pk, Holding()))
            elif pk in self.lanes:
                lane = self.lanes.pop(pk)
                self.outcomes += lane.sent
                lane.is_healthy = False
                lane.waiting.clear()
        if looked_at or self.lanes or self.senders:
            self.active_at = started
        self.round_at = time.monotonic() + (POLL if started < self.active_at + LULL else IDLE_POLL)
        if len(looked_at) >= leases.CLAIM_PER_CLIENT:
            self._touch(wakeups.ANYTHING)

    def _take(self, pk: int, lease: Lease, read_at: float, asked: Holding) -> None:
        lane = self.lanes.setdefault(pk, Lane(lease.client_id, FIRST_WINDOW))
        lane.renewed_at, lane.part = read_at, lease.part
        # A failure that came during the round is not on the receiver's row yet.
        failed_at = max(lane.failed_at, lane.fault_at)
        lane.is_healthy = lease.is_healthy and self.sockets is None and failed_at < read_at
        if lease.failing:
            lane.window, lane.batch = 1, 1
        self._queue(pk, lane, lease.jobs, asked._replace(room=lease.room))
        if asked.room and not lease.room:  # It was not its turn.
            self._touch(pk)
        lane.has_more |= lease.failing or lease.passed_over
        if not lane.busy and (lease.passed_over or not (asked.lingers or lease.part.others)):
            self._touch(pk)

    def _queue(self, pk: int, lane: Lane, jobs: list[Job], asked: Holding) -> None:
        lane.has_more = bool(asked.busy) or len(jobs) >= asked.room
        if len(jobs) >= max(asked.room, BEHIND):
            lane.behind_at = time.monotonic()
        if any(key not in lane.busy for key in asked.busy):  # Its rows were passed over, and it is free now.
            self._touch(pk)
        if asked.room:
            lane.read_at = time.monotonic()
        lane.window = min(lane.window, lane.max_window)
        lane.add(jobs, time.monotonic() + SHELF_LIFE)
        self._staff(pk, lane)

    def _touch(self, *ids: int) -> None:
        if ids:
            self.touched.update(ids)
            self.woken.set()

    def _note(self, lane: Lane, outcome: Outcome) -> bool:
        """Whether it is a plain success: one that nobody waits to learn of."""
        is_plain = outcome.sent and not (style_of(outcome.job.kind).answered or outcome.job.remote)
        if is_plain:
            lane.succeeded_at = time.monotonic()
        elif not outcome.sent:
            lane.is_healthy, lane.fault_at = False, time.monotonic()
        (lane.sent if is_plain and lane.is_healthy else self.outcomes).append(outcome)
        if self.store_at == math.inf:
            self.store_at = time.monotonic() + UNHURRIED
            asyncio.get_running_loop().call_later(UNHURRIED + 0.002, self.woken.set)
        return is_plain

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
                lane.release(run)
                lane.has_more |= not is_plain
                if len(lane.waiting) < lane.window and (lane.has_more or not lane.is_healthy):
                    self._touch(pk)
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
            if job.ordering_key in lane.interrupted and not job.is_urgent:
                return False
            try:
                outcome = await self.send(job)
            except Exception:
                logger.exception("Cannot send %s", job.webhook_id)
                outcome = Outcome(job, "The server failed; its log has the cause", retry=True)
            if outcome is None:
                return False
            is_plain &= self._note(lane, outcome)
            if outcome.retry or outcome.refused:
                lane.window = max(lane.window // 2, 1)
                lane.failed_at = time.monotonic()  # The database decides whether the others may go on.
                return False
            if not lane.interrupted:
                lane.batch = min(lane.batch + 1, MAX_BATCH)
            if lane.window < lane.max_window:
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
            await self._step(leaving=True)
        finally:
            await self.database.close()


def _exchange(sent: list[Outcome], round_: Round) -> dict[int, Lease | None]:
    """Plain successes are stored first and apart, so that no writer waits for that."""
    rest, _ = following.follow(sent, {}) if sent else ([], {})
    sent[:] = rest  # For a second try.
    return leases.exchange(round_._replace(outcomes=[*rest, *round_.outcomes]))
