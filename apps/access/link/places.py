"""Which of a connected device's positions routes its messages, and when that reaches the database."""

import asyncio
from collections.abc import Callable
from itertools import islice

from apps.access.link.batches import Batches, Done
from apps.access.link.session import Session
from apps.core.devices.services.positions import Position, save_positions
from apps.core.devices.services.presence import fresh_for

WAIT = 2.0  # Seconds for a device that has connected to say that it has travelled.


class Places:
    def __init__(self, batches: Batches, moved: Callable[[Session], None]) -> None:
        self.batches = batches
        self.moved = moved
        self.unsaved: dict[Session, None] = {}  # In turn.
        self.timers: dict[Session, asyncio.TimerHandle] = {}

    def connect(self, session: Session, earlier: Position | None, stored: bool = True) -> None:
        """A connection begins. The position from before waits for a new one, and then counts if fresh."""
        self._cancel(session)
        session.lat = session.lon = session.reported = None
        session.position = earlier and earlier._replace(connection=session.connection, kept=False)
        if session.position and not stored:
            self.unsaved[session] = None
        if session.position and fresh_for(session.position.position_at) > 0:
            self._later(session, WAIT)

    def report(self, session: Session, position: Position) -> None:
        """The newest wins, in whatever order they come."""
        if session.position and position.position_at < session.position.position_at:
            return
        if self.timers:
            self._cancel(session)
        session.position, self.unsaved[session] = position, None
        session.reported = position if position.kept else None
        session.lat, session.lon = (position.lat, position.lon) if position.kept else (None, None)
        self.moved(session)

    def keep(self, session: Session) -> None:
        """The connection that reported the position is still open, at a broker."""
        if session.position:
            self.report(session, session.position._replace(kept=True))

    def let_go(self, session: Session) -> None:
        """The device seems to be gone, so its position ages."""
        if session.reported:
            session.position, session.reported = session.reported._replace(kept=False), None
            self.unsaved[session] = None
            self._route_while_fresh(session)

    def disconnect(self, session: Session) -> None:
        self._cancel(session)
        if session in self.unsaved:
            self.save(session)

    def _later(self, session: Session, seconds: float) -> None:
        self.timers[session] = asyncio.get_running_loop().call_later(
            seconds, self._route_while_fresh, session
        )

    def _cancel(self, session: Session) -> None:
        if timer := self.timers.pop(session, None):
            timer.cancel()

    def _route_while_fresh(self, session: Session) -> None:
        self._cancel(session)
        session.lat = session.lon = None
        if session.position and (seconds := fresh_for(session.position.position_at)) > 0:
            session.lat, session.lon = session.position.lat, session.position.lon
            self._later(session, seconds)
        self.moved(session)

    def save(self, session: Session, done: Done | None = None) -> None:
        """Whoever waits for `done` counts against the session."""
        self.unsaved.pop(session, None)
        self.batches.add(save_positions, session.position, done or _ignore, session if done else None)

    def save_some(self, part: float = 1.0) -> None:
        """The longest waiting quarter, or a `part` of that, so that no one write holds up the messages."""
        for session in list(islice(self.unsaved, int((len(self.unsaved) // 4 + 100) * part))):
            self.save(session)

    def save_all(self) -> None:
        for session in list(self.unsaved):
            self.save(session)


def known(session: Session) -> Position | None:
    """Where its uplinks come from. They cannot wait, so a fresh position from before counts at once."""
    position = session.position
    return position if position and (position.kept or fresh_for(position.position_at) > 0) else None


def _ignore(_: object) -> None:
    pass
