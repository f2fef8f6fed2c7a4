"""Sends a delivery from the copy in its wake-up, if a read of the database would have done the same."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from apps.access.link.directory import Directory
from apps.access.link.session import Session
from apps.core.devices.services import copies
from apps.core.devices.services.copies import Copy
from apps.core.devices.services.inbox import Held
from apps.core.runtime.database.tail import Tail

FRESH = 2.0  # Seconds since the last read. A link that is cut off from the database would miss a withdrawal.
SETTLED = 60.0  # Seconds since the last change, before an empty change feed can be due to its purge.


class Early:
    def __init__(self, directory: Directory[Session], send: Callable[[Session, Held], bool]) -> None:
        """`send` says whether the frame has left. One that waited could be lost when a backlog is loaded."""
        self.directory, self.send = directory, send
        self.sent: dict[int, Session] = {}  # Until the read that lists them.
        self.deliveries, self.changes = Tail(), Tail()
        self.read_at = self.changed_at = -math.inf

    def take(self, written: Any) -> bool:
        copy = copies.read(written)
        for session in self.directory.recipients(copy.held) if self._is_next(copy) else ():
            if self.send(session, copy.held):
                self.sent[copy.held.id] = session
                return True
        return False

    def _is_next(self, copy: Copy) -> bool:
        clock, cursor = time.monotonic(), self.deliveries.cursor
        if clock > self.read_at + FRESH or self.deliveries.gaps or self.changes.gaps:
            return False
        # A later change may be its own withdrawal.
        is_purged = copy.last_change is None and clock > self.changed_at + SETTLED
        return (
            (copy.last_change == self.changes.cursor or is_purged)
            and copy.held.id > cursor
            and copy.held.id not in self.sent
            and all(pk <= cursor or self.has_sent(pk) for pk in copy.ahead)
        )

    def has_sent(self, delivery_id: int) -> bool:
        """On a connection that is still open. A later one needs it again."""
        return (session := self.sent.get(delivery_id)) is not None and not session.closed

    def forget(self, ids: Iterable[int]) -> None:
        """They were taken back, so a read may bring them again."""
        for pk in ids:
            self.sent.pop(pk, None)

    def follow(self, deliveries: Tail, changes: Tail) -> None:
        """After each read has been handed out, with the places that it has reached."""
        self.read_at = time.monotonic()
        if changes.cursor != self.changes.cursor:
            self.changed_at = self.read_at
        self.deliveries, self.changes = deliveries, changes
        self.sent = {pk: session for pk, session in self.sent.items() if deliveries.is_unread(pk)}
