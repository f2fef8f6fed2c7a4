"""Tells the database when a connected device may have crossed the border of a watched area."""

from collections.abc import Callable

from apps.access.link.session import Session
from apps.access.link.store import Operation
from apps.core.devices.services import area_events
from apps.core.geo.whereabouts import AreaIndex


class Crossings:
    def __init__(self, store: Callable[[Operation, object], None], areas: AreaIndex) -> None:
        self.store = store
        self.follow(areas)

    def follow(self, areas: AreaIndex) -> None:
        self.watched = areas.starting_with(area_events.WATCHED)

    def look(self, session: Session) -> None:
        """Only a position that this connection has reported counts. A stored one may be days old."""
        if self.watched and session.reported:
            inside = self.watched.among(session.whereabouts.names)
            before, session.watched = session.watched, inside
            if inside != before and (before is None or area_events.may_cross(before, inside)):
                self.store(area_events.observe, area_events.Sighting(session.reported, inside, self.watched))
