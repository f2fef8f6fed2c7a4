"""What one device is being sent: in order per priority, within a window, and again until it answers."""

import heapq
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from django.conf import settings

from apps.core.devices.services.inbox import Held
from apps.core.outbox.models import Priority

WINDOW = 64  # Unanswered frames.
WINDOW_BYTES = 512 * 1024
FILE = Priority.FILE.value
FILE_WINDOW = 8  # A file is answered only after its download, and must leave room for messages.
BACKLOG = 256  # Deliveries in memory. The rest wait in the database.
LONGEST_REPEAT = 60.0

COMPLETE = (float("inf"), 0)
UNKNOWN = (float("-inf"), 0)


@dataclass(slots=True)
class Flight:
    held: Held
    repeat_at: float
    wait: float


class Outgoing:
    __slots__ = ("answered", "flights", "horizon", "queue", "size", "write")

    def __init__(self, write: Callable[[Held], None]) -> None:
        self.write = write
        self.queue: list[Held] = []
        self.flights: dict[int, Flight] = {}
        self.size = 0
        self.answered: set[int] = set()  # Until the answer is stored, the database still offers these.
        # All that is due to the device before this (priority, id) is in memory. A later delivery must
        # not be sent yet, since it would overtake one that only the database has.
        self.horizon: tuple[float, int] = UNKNOWN

    @property
    def hungry(self) -> bool:
        return self.horizon not in (COMPLETE, UNKNOWN) and len(self.queue) < WINDOW // 2

    def load(self, backlog: list[Held]) -> None:
        """Takes the first BACKLOG unanswered deliveries, as the database has them."""
        self.queue = [
            held for held in backlog if held.id not in self.flights and held.id not in self.answered
        ]
        self.horizon = backlog[-1][:2] if len(backlog) >= BACKLOG else COMPLETE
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

    def answer(self, delivery_id: int) -> Held | None:
        """None if the device owes no answer to it."""
        if delivery_id not in self.flights:
            return None
        self.answered.add(delivery_id)
        held = self.flights[delivery_id].held
        self._land([held])
        return held

    def withdraw(self, ended: Callable[[Held], bool]) -> None:
        self.queue = sorted(held for held in self.queue if not ended(held))
        self._land([flight.held for flight in self.flights.values() if ended(flight.held)])

    def repeat(self, now: float) -> None:
        self._land([flight.held for flight in self.flights.values() if flight.held.until <= now])
        for flight in self.flights.values():
            if flight.repeat_at <= now:
                flight.wait = min(flight.wait * 2, max(LONGEST_REPEAT, settings.VAE_LINK_REPEAT))
                flight.repeat_at = now + flight.wait
                self.write(flight.held)

    def _land(self, landed: Iterable[Held]) -> None:
        for held in landed:
            del self.flights[held.id]
            self.size -= len(held.frame)
        self._pump()

    def _pump(self) -> None:
        while self.queue and len(self.flights) < WINDOW and self.size < WINDOW_BYTES:
            is_file = self.queue[0].priority == FILE
            if (
                is_file
                and sum(flight.held.priority == FILE for flight in self.flights.values()) >= FILE_WINDOW
            ):
                return
            held = heapq.heappop(self.queue)
            now = time.time()
            if held.until > now:
                wait = max(settings.VAE_LINK_REPEAT, LONGEST_REPEAT if is_file else 0)
                self.flights[held.id] = Flight(held, now + wait, wait)
                self.size += len(held.frame)
                self.write(held)
