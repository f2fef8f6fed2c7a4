"""Keeps the connected devices and the database in step, in rounds: write, read, deliver."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

from django.conf import settings

from apps.access.link import outgoing, places, store
from apps.access.link.answers import Answers
from apps.access.link.awareness.relay import Relay
from apps.access.link.backlogs import Backlogs, Request
from apps.access.link.batches import Batches
from apps.access.link.calls import Calls
from apps.access.link.changes import Follower
from apps.access.link.crossings import Crossings
from apps.access.link.directory import Directory
from apps.access.link.fair_queue import FairQueue
from apps.access.link.session import Close, Session
from apps.access.link.store import Changes, Operation
from apps.core.devices import addresses, kinds
from apps.core.devices.services import deliveries, positions, registry
from apps.core.devices.services.inbox import Held
from apps.core.devices.services.registry import Profile
from apps.core.geo.whereabouts import Whereabouts
from apps.core.runtime.database.dbthread import OUTAGE, DatabaseThread, Pace, pause, reconnecting, wait
from apps.core.runtime.processes import heartbeats, wakeups
from apps.core.sbi.problems import Problem

logger = logging.getLogger(__name__)

T = TypeVar("T")

POLL = 0.5
SPACING = 0.012
SAVE = 0.125  # Between two writes of positions, while rounds come so often.
TIDY = 2.0
WARNINGS_SPACING = 0.004  # Between two reads that a delivery to a group or an area has brought forward.


class Hub:
    def __init__(self, database: DatabaseThread, reader: store.Reader) -> None:
        self.database = database
        self.reader = reader
        self.areas = reader.feed.areas
        self.directory: Directory[Session] = Directory()
        self.observers: list[Callable[[Changes], None]] = []
        # Each is called for every new delivery, except one without an area for a device that is not here.
        self.delivery_observers: list[Callable[[Held], None]] = []
        self.woken = asyncio.Event()
        self.answers = Answers(self.store_until_done, self.woken)
        self.batches = Batches(self.woken, self.answers.store_those_of)
        self.calls = Calls(self.batches)
        self.places = places.Places(self.batches, partial(self.locate, moved_only=True))
        self.crossings = Crossings(self.store_until_done, self.areas)
        self.changes = Follower(self)
        self.fair_queue = FairQueue()
        self.relay = Relay(self.directory)
        self.sending: set[Session] = set()  # Those that have deliveries waiting or on their way.
        self.backlogs = Backlogs(reader.first_live_areas, self.sending, self.woken)
        self.must_reload = False  # The live deliveries to areas are to be read again.
        self.expected: set[int] = set()  # The deliveries that wake-ups have named.
        self.stopping = False
        self._warned = asyncio.Event()  # A wake-up has named a delivery to a group or an area.
        self._read_at = self._tick_at = self._tidy_at = self._save_at = 0.0

    # Sessions

    def attach(self, session: Session, profile: Profile) -> None:
        """A session has registered, for the first time or again."""
        older = self.directory.by_ue.get(session.ue_id)
        if older is None:
            session.subscribed = frozenset(profile.geo_ids)
            self.places.connect(session, profile.position)
        elif older is not session:  # It knows more than the database does yet.
            session.subscribed = older.subscribed
            self.places.connect(session, older.position, stored=older not in self.places.unsaved)
            session.outgoing.answered, session.connected_at = older.outgoing.answered, older.connected_at
            self.close(older, Close.REPLACED, "A newer connection has this ueId.")
        session.groups, session.timed, session.watched = profile.groups, self._note_departure, None
        self.catch_up(session)
        self.locate(session)
        self.backlogs.look_afresh(session)

    def start_over(self, session: Session) -> None:
        """It may be on a new connection to its broker, and far from where it was."""
        self.places.connect(session, session.position, stored=False)
        session.passed.clear()
        self.catch_up(session)  # Nothing more may leave for its old place.
        self._take_back(session, lambda held: held.geo_id not in ("", *session.subscribed))

    def close(self, session: Session, code: Close, reason: str) -> None:
        session.wire.close(code, reason)
        self.detach(session)

    def detach(self, session: Session, departs: bool = True) -> None:
        if session.closed:
            return
        session.closed, session.departs = True, departs
        self.answers.store()
        self.directory.remove(session)
        self.backlogs.behind.pop(session, None)
        self.sending.discard(session)
        if session.ue_id:
            self.places.disconnect(session)
            self._note_unanswered(session, session.outgoing.flights.values())
            self.depart(session, session.ue_id)

    def depart(self, session: Session, ue_id: str) -> None:
        """Marks the device offline. Call it again if a pending registration commits after the close."""
        if session.departs:
            self.store_until_done(registry.depart, registry.Departure(ue_id, session.connection))

    def move(self, session: Session, position: positions.Position) -> None:
        self.places.report(session, position)

    def origin(self, session: Session) -> tuple[Whereabouts, positions.Position | None]:
        """Where what it sends now comes from."""
        position = places.known(session)
        if position and session.lat is None:
            return self.areas.locate(position.lat, position.lon, session.subscribed), position
        return session.whereabouts, position

    def locate(self, session: Session, moved_only: bool = False) -> None:
        before = session.whereabouts
        session.whereabouts = self.areas.locate(session.lat, session.lon, session.subscribed)
        if not (moved_only and session.whereabouts.is_filed_like(before)):
            self.directory.file(session)
        self.crossings.look(session)
        self.backlogs.look_around(session)

    def catch_up(self, session: Session) -> None:
        """Has its backlog read from the database. New deliveries wait for that, to stay in order."""
        self.backlogs.catch_up(session)

    def reload(self) -> None:
        """Has all read again that the devices may be owed, since the feed will not bring it."""
        self.must_reload = True
        for session in self.directory.by_ue.values():
            self.catch_up(session)

    def _note_departure(self, delivery_id: int) -> None:
        self.batches.add(deliveries.note_departures, delivery_id, lambda _: None)

    def _note_unanswered(self, session: Session, flights: Iterable[outgoing.Flight]) -> None:
        for flight in flights:
            frame = flight.held.id, session.ue_id, flight.sent_at
            self.batches.add(deliveries.note_unanswered, frame, lambda _: None)

    def _take_back(self, session: Session, ended: Callable[[Held], bool]) -> None:
        """The device may have those that have left, so they are noted for the trace and for `withdraw`."""
        flights = [flight for flight in session.outgoing.flights.values() if ended(flight.held)]
        self._note_unanswered(session, flights)
        session.outgoing.withdraw(ended)

    def end_deliveries(self, ended: Callable[[Held], bool]) -> None:
        self.answers.store()  # They tell who is owed `withdraw`.
        for session in self.sending:
            if session.outgoing.is_busy:
                self._take_back(session, ended)
                self.backlogs.feed(session)

    def answered(self, session: Session, delivery_id: int, segment: int, refusal: str) -> None:
        if not (flight := session.outgoing.flights.get(delivery_id)):
            if not segment:
                self._answered_late(session, deliveries.Answer(delivery_id, session.ue_id, refusal))
        elif held := session.outgoing.answer(delivery_id, 0 if refusal else segment):
            if held.geo_id and addresses.kind_of(held.address) == addresses.GROUP:
                self.places.save_all()  # Its result depends on where the other members are.
            answer = deliveries.Answer(delivery_id, session.ue_id, refusal, time.time() - flight.sent_at)
            self.answers.add(session, held, answer)
            self.backlogs.feed(session)

    def _answered_late(self, session: Session, answer: deliveries.Answer) -> None:
        def done(recorded: object) -> None:
            if recorded is True and not session.closed:  # A backlog may have brought it again meanwhile.
                session.outgoing.withdraw(lambda held: held.id == answer.delivery_id)

        self.batches.add(store.record_late_answers, answer, done, session)

    def store_until_done(
        self, operation: Operation, item: Any, then: Callable[[], None] | None = None
    ) -> None:
        """Stores what nobody would send again, however long the database is away."""
        # Not a closure that names itself: that is a cycle, and collecting thousands stalls the loop.
        self.batches.add(operation, item, partial(self._stored, operation, item, then))

    def _stored(self, operation: Operation, item: Any, then: Callable[[], None] | None, result: Any) -> None:
        if _is_outage(result) and not self.stopping:
            self.store_until_done(operation, item, then)
        elif then:
            then()

    # Rounds

    async def run(self) -> None:
        """Returns after `stop`, once everything that was accepted is stored."""
        helpers = [
            asyncio.create_task(wakeups.hear([wakeups.LINK], self._warning_waiting)),
            asyncio.create_task(
                wakeups.hear([wakeups.of_link(heartbeats.process_name())], self._news_waiting)
            ),
        ]
        pace, warnings_pace = Pace(SPACING), Pace(WARNINGS_SPACING)
        try:
            while not self.stopping or self.batches:
                await pause(self.woken, POLL)
                due = time.monotonic() + pace.turn()
                while self._warned.is_set() or await self._is_warned_before(due):
                    await warnings_pace.keep()
                    await self._read([])  # A warning waits neither for the pace, nor for the writes.
                    if time.monotonic() >= due:
                        break
                self._tick()
                await self._round()
        finally:
            for task in helpers:
                task.cancel()
            await asyncio.wait(helpers)
            await self.calls.close()
            await self.fair_queue.close()

    async def _is_warned_before(self, due: float) -> bool:
        if (seconds := due - time.monotonic()) > 0:
            await wait(self._warned, seconds)
        return self._warned.is_set()

    def stop(self) -> None:
        self.answers.store()
        self.stopping = True
        self.woken.set()

    def _news_waiting(self, ids: Collection[int] = ()) -> None:
        self.expected.update(ids)
        self._read_at = 0.0
        self.woken.set()

    def _warning_waiting(self, ids: Collection[int]) -> None:
        self._news_waiting(ids)
        if any(pk != wakeups.ANYTHING for pk in ids):
            self._warned.set()

    def _tick(self) -> None:
        if (clock := time.monotonic()) >= self._save_at:
            self.places.save_some(min(clock - self._save_at + SAVE, POLL) / POLL)
            self._save_at = clock + SAVE
        if clock < self._tick_at:
            return
        self._tick_at = clock + POLL
        now = time.time()
        for session in list(self.sending):
            self._note_unanswered(session, session.outgoing.repeat(now))
            self.backlogs.feed(session)
            self.backlogs.forget_ended(session)
            if not session.outgoing.is_busy:
                self.sending.remove(session)
        self.answers.store()
        if clock >= self._tidy_at:
            self._tidy_at = clock + TIDY
            self.backlogs.live.expire(now)

    async def _round(self) -> None:
        self.answers.store_due()
        self.woken.clear()  # This round serves all that has come so far.
        # Writes come first, so that a backlog never holds what was answered before it was asked for.
        if taken := self.batches.take(first=positions.save_positions):
            items = {operation: [item for item, _ in entries] for operation, entries in taken.items()}
            results = await self.database.run(store.write, items)
            self.batches.finish(taken, results)
            if any(_is_outage(outcomes[0]) for outcomes in results):
                await asyncio.sleep(POLL)
        if self.stopping:
            return
        if self.must_reload:
            if live := await self._query(self.reader.live_areas):
                self.must_reload = False
                self.backlogs.replace(live, self.directory.by_ue.values())
            self.woken.set()
        elif self.backlogs.behind or time.monotonic() >= self._read_at:
            await self._read(self.backlogs.requests(besides=self.changes.refreshing))

    async def _query(self, read: Callable[[], T]) -> T | None:
        """Runs a read in the database thread. None means that the database is away."""
        try:
            return await self.database.run(reconnecting, read)
        except OUTAGE as error:
            logger.warning("The link cannot reach the database: %s", type(error).__name__)
            await asyncio.sleep(POLL)
            return None

    async def _read(self, requests: list[Request]) -> None:
        self._read_at = time.monotonic() + POLL
        self._warned.clear()
        expected, self.expected = self.expected - {wakeups.ANYTHING}, set()
        # A device that comes during the read has its backlog read afterwards.
        read = partial(
            self.reader.read,
            [request.recipient for request in requests],
            outgoing.BACKLOG,
            self.directory.by_ue,
            expected,
            newcomers=[request.session.ue_id for request in requests if request.session.is_newcomer],
        )
        if not (news := await self._query(read)):
            return
        self.changes.apply(news)
        # No link is woken for an absent device, so part of its backlog may be among the new deliveries.
        with ExitStack() as collected:
            for request in requests:
                if not request.session.closed:
                    collected.enter_context(request.session.outgoing.collecting())
            self.backlogs.hand_out(requests, news)
            ended = news.ended()
            for held in news.deliveries:
                if not (ended and ended(held)):
                    self._deliver(held)
        if news.more:
            self._news_waiting()
        elif self.backlogs.behind or self.must_reload:
            self.woken.set()

    def _deliver(self, held: Held) -> None:
        """Hands a new delivery to its recipients among the connected devices."""
        for observer in self.delivery_observers:
            observer(held)
        is_kept = bool(held.geo_id) and self.backlogs.live.add(held)
        now, written = time.time(), []
        at_once = held.until > now and _is_the_same_for_all(held)
        for session in self.directory.recipients(held):
            if held.id in session.outgoing.known:
                continue
            if at_once and session.outgoing.write_at_once(held):
                written.append(session)
            elif is_kept:
                self.backlogs.offer_nearby(session, [held])
            else:
                self.backlogs.offer(session, held)
        repeat_after = settings.VAE_LINK_REPEAT
        for session in written:  # Afterwards, so that the last vehicle does not wait for it.
            session.outgoing.record(held, now, repeat_after)
            if is_kept:
                session.outgoing.known.add(held.id)
        self.sending.update(written)


def _is_the_same_for_all(held: Held) -> bool:
    kind = kinds.kind_of(held.kind)
    return not (kind.frames or kind.needs_accepts or held.timed or held.priority == outgoing.BULK)


def _is_outage(result: object) -> bool:
    return isinstance(result, Problem) and result.status == 503
