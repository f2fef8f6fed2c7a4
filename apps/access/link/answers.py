"""Devices' answers on their way to the database. Under load, one commit serves many."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial

from apps.access.link.session import Session
from apps.access.link.store import Operation
from apps.core.devices import kinds
from apps.core.devices.services.deliveries import Answer, record_answers
from apps.core.devices.services.inbox import Held
from apps.core.runtime.database.dbthread import Pace

SPACING = 0.2  # The longest that a result waits. After a quiet moment, it does not wait at all.
ENOUGH = 16  # Answers that are worth a commit of their own.
LAST_MOMENT = 1.0  # Seconds before the end of a hold, from when its answers never wait.

Store = Callable[[Operation, Answer, Callable[[], None]], None]


class Answers:
    def __init__(self, store: Store, woken: asyncio.Event) -> None:
        self._store, self._woken = store, woken
        self._waiting: list[tuple[Answer, Callable[[], None]]] = []
        self._hurried: set[Session] = set()  # Somebody waits for an answer of theirs.
        self._due_at, self._pace = math.inf, Pace(SPACING)
        self._timer: asyncio.TimerHandle | None = None

    def add(self, session: Session, held: Held, answer: Answer) -> None:
        self._waiting.append((answer, partial(session.outgoing.answered.discard, held.id)))
        if not answer.refusal and kinds.kind_of(held.kind).is_unhurried:
            return
        self._hurried.add(session)
        if len(self._waiting) >= ENOUGH or held.until < time.time() + LAST_MOMENT:
            self._due_at = 0.0
            self._woken.set()
        elif self._due_at == math.inf:
            self._due_at = time.monotonic() + (delay := self._pace.turn())
            self._timer = asyncio.get_running_loop().call_later(delay and delay + 0.002, self._woken.set)

    def store_due(self) -> None:
        if time.monotonic() >= self._due_at:
            self.store()

    def store_those_of(self, session: Session) -> None:
        """Before its next write, so that the `ack` of that vouches for them too."""
        if session in self._hurried:
            self.store()

    def store(self) -> None:
        if self._timer:
            self._timer.cancel()
        waiting, self._waiting, self._hurried, self._due_at = self._waiting, [], set(), math.inf
        for answer, stored in waiting:
            self._store(record_answers, answer, stored)
