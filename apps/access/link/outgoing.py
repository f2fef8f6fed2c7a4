"""What one device is being sent: in order per priority, within a window, and again until it answers."""

import heapq
import time
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings

from apps.core.devices.services.inbox import Held
from apps.core.outbox.models import Priority

WINDOW = 64  # Unanswered deliveries.
SEGMENT_WINDOW = 64  # Unanswered segments of one message.
WINDOW_BYTES = 512 * 1024
BULK = Priority.BULK.value
BULK_WINDOW = 8  # A file is answered only after its download, and must leave room for messages.
BACKLOG = 256  # Deliveries in memory. The rest wait in the database.
LONGEST_REPEAT = 60.0

COMPLETE = (float("inf"), 0)
UNKNOWN = (float("-inf"), 0)
NO_MORE: Iterator[tuple[int, bytes]] = iter(())


@dataclass(slots=True)
class Flight:
    held: Held
    sent_at: float
    repeat_at: float
    wait: float
    unanswered: dict[int, bytes]  # Its frames on their way, by segment number.
    unsent: Iterator[tuple[int, bytes]]
    repeats: int = 0


class Outgoing:
    __slots__ = (
        "answered",
        "doubted",
        "flights",
        "frames_of",
        "horizon",
        "known",
        "leaving",
        "nearby",
        "paused",
        "queue",
        "size",
        "write",
    )

    def __init__(self, write: Callable[[bytes], None], frames_of: Callable[[Held], Iterable[bytes]]) -> None:
        self.write = write
        self.frames_of = frames_of
        self.leaving: Flight | None = None  # It has segments left to send, and nothing may pass it.
        self.queue: list[Held] = []  # A heap of the first that the database holds for it.
        self.nearby: list[Held] = []  # A heap of the live deliveries to areas that it has been in.
        self.known: set[int] = set()  # The ids of such deliveries that it has answered, or is being sent.
        self.flights: dict[int, Flight] = {}
        self.size = 0
        self.paused = False
        # A broker may be dropping its frames. None leaves while one is unanswered, or it could overtake.
        self.doubted = False
        self.answered: set[int] = set()  # Until the answer is stored, the database still offers these.
        # All that is due to the device before this (priority, id) is in memory. A later delivery must
        # not be sent yet, since it would overtake one that only the database has.
        self.horizon: tuple[float, int] = UNKNOWN

    @property
    def hungry(self) -> bool:
        """Whether the next part of its backlog should be read."""
        is_partial = self.horizon not in (COMPLETE, UNKNOWN)
        return is_partial and len(self.queue) < WINDOW // 2 and not self._may_send_nearby()

    @property
    def is_busy(self) -> bool:
        return bool(self.flights or self.queue or self.nearby)

    def load(self, backlog: list[Held], nearby: Container[int] = ()) -> None:
        """Takes the first BACKLOG unanswered deliveries, as the database has them.

        Those whose ids are in `nearby` come by way of `offer_nearby`.
        """
        others = self.flights, self.answered, self.known, nearby
        self.queue = [held for held in backlog if not any(held.id in ids for ids in others)]
        self.horizon = backlog[-1][:2] if len(backlog) >= BACKLOG else COMPLETE
        self._pump()

    def offer_nearby(self, deliveries: Iterable[Held]) -> None:
        """Takes live deliveries to areas that the device is in. Each is sent once on a connection."""
        for held in deliveries:
            if held.id not in self.known:
                self.known.add(held.id)
                heapq.heappush(self.nearby, held)
        self._pump()

    def learn_answers(self, stored: set[int]) -> None:
        """Takes the deliveries to areas that the device has answered, also on earlier connections."""
        answered = stored | self.answered
        self.drop_nearby(lambda held: held.id in answered)
        self.known = {*answered, *self.flights, *(held.id for held in self.nearby)}

    def drop_nearby(self, unwanted: Callable[[Held], bool]) -> None:
        """Forgets some that have not left yet, so that they can be offered again."""
        if dropped := {held.id for held in self.nearby if unwanted(held)}:
            self.nearby = sorted(held for held in self.nearby if held.id not in dropped)
            self.known -= dropped

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """What it is given meanwhile leaves afterwards, by priority."""
        self.paused = True
        try:
            yield
        finally:
            self.paused = False
            self._pump()

    def offer(self, held: Held) -> None:
        """Takes a delivery that has just been stored."""
        if held[:2] > self.horizon:
            return
        heapq.heappush(self.queue, held)
        self._pump()
        if len(self.queue) > BACKLOG:
            self.queue.sort()
            self.queue.pop()
            self.horizon = self.queue[-1][:2]

    def write_at_once(self, held: Held) -> bool:
        """For a frame that every device gets as it is. If it could leave, `record` must follow."""
        waits = self.queue or self.nearby or self.leaving or self.paused or self.doubted
        if waits or self.horizon is not COMPLETE or len(self.flights) >= WINDOW or self.size >= WINDOW_BYTES:
            return False
        self.write(held.frame)
        return True

    def record(self, held: Held, now: float, wait: float) -> None:
        self.flights[held.id] = Flight(held, now, now + wait, wait, {1: held.frame}, NO_MORE)
        self.size += len(held.frame)

    def answer(self, delivery_id: int, segment: int = 0) -> Held | None:
        """Takes the answer to one segment of a flight, or to all. Returns the delivery once it has all."""
        flight = self.flights[delivery_id]
        if segment:
            flight.unanswered.pop(segment, None)
            self._pump()
            if flight.unanswered:
                return None
        self.answered.add(delivery_id)
        self.doubted = self.doubted and self._awaits_answer(besides=flight)
        self._land([flight.held])
        return flight.held

    def withdraw(self, ended: Callable[[Held], bool]) -> None:
        self.queue = sorted(held for held in self.queue if not ended(held))
        self.drop_nearby(ended)
        taken_back = [flight.held for flight in self.flights.values() if ended(flight.held)]
        self.known.difference_update(held.id for held in taken_back)
        self._land(taken_back)

    def repeat(self, now: float) -> list[Flight]:
        """Returns those whose answer is overdue for the first time."""
        overdue = [
            f for f in self.flights.values() if not f.repeats and min(f.repeat_at, f.held.until) <= now
        ]
        self._land([flight.held for flight in self.flights.values() if flight.held.until <= now])
        for flight in self.flights.values():
            if flight.repeat_at <= now:
                flight.wait = min(flight.wait * 2, max(LONGEST_REPEAT, settings.VAE_LINK_REPEAT))
                flight.repeat_at = now + flight.wait
                flight.repeats += 1
                for frame in flight.unanswered.values():
                    self.write(frame)
        return overdue

    def repeat_doubted(self) -> None:
        """The device is back."""
        for flight in self.flights.values() if self.doubted else ():
            for frame in flight.unanswered.values():
                self.write(frame)

    def _awaits_answer(self, besides: Flight | None = None) -> bool:
        return any(each is not besides and each.held.priority != BULK for each in self.flights.values())

    def _land(self, landed: Iterable[Held]) -> None:
        for held in landed:
            if self.flights.pop(held.id) is self.leaving:
                self.leaving = None
            self.size -= len(held.frame)
        self._pump()

    def _may_send_nearby(self) -> bool:
        return bool(self.nearby) and self.nearby[0][:2] <= self.horizon

    def _next_heap(self) -> list[Held]:
        """Returns the heap whose first delivery is to leave next. It is empty if none may."""
        is_first = self._may_send_nearby() and not (self.queue and self.queue[0] < self.nearby[0])
        return self.nearby if is_first else self.queue

    def _pump(self) -> None:
        if self.paused:
            return
        while self._send_segments() and len(self.flights) < WINDOW and self.size < WINDOW_BYTES:
            if not (heap := self._next_heap()):
                return
            is_bulk = heap[0].priority == BULK
            if self.doubted and self._awaits_answer():
                return
            if (
                is_bulk
                and sum(flight.held.priority == BULK for flight in self.flights.values()) >= BULK_WINDOW
            ):
                return
            held = heapq.heappop(heap)
            now = time.time()
            if held.until > now and held.id not in self.flights:
                wait = max(settings.VAE_LINK_REPEAT, LONGEST_REPEAT if is_bulk else 0)
                frames = enumerate(self.frames_of(held), 1)
                self.flights[held.id] = self.leaving = Flight(held, now, now + wait, wait, {}, frames)
                self.size += len(held.frame)

    def _send_segments(self) -> bool:
        """Returns whether the way is free for the next delivery."""
        while (flight := self.leaving) and len(flight.unanswered) < SEGMENT_WINDOW:
            if following := next(flight.unsent, None):
                flight.unanswered[following[0]] = following[1]
                self.write(following[1])
            else:
                self.leaving = None
        return self.leaving is None
