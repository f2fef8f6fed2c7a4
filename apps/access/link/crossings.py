"""Tells the database when a connected device may have crossed the border of a watched area."""

from collections.abc import Callable
from functools import partial

from apps.access.link.session import Session
from apps.core.devices.services import area_events
from apps.core.devices.services.positions import Position
from apps.core.geo.whereabouts import AreaIndex


class Crossings:
    def __init__(self, store: Callable[..., None], areas: AreaIndex) -> None:
        """`store` takes an operation, its item, and what to call afterwards."""
        self.store = store
        self.follow(areas)

    def follow(self, areas: AreaIndex) -> None:
        self.watched = areas.starting_with(area_events.WATCHED)

    def look(self, session: Session) -> None:
        """Only a position that this connection has reported counts. A stored one may be days old."""
        if not (self.watched and (position := session.reported)):
            return
        inside = self.watched.among(session.whereabouts.names)
        before, session.watched = session.watched, inside
        has_crossed = inside != before and (before is None or area_events.may_cross(before, inside))
        if not (has_crossed or (session.undecided and _differ(position, session.undecided))):
            return
        sighting = area_events.Sighting(position, inside, self.watched, undecided=set())
        if position.accuracy:  # Each further position goes to the database, until one has decided.
            session.undecided = position
            self.store(area_events.observe, sighting, partial(_observed, session, sighting))
        else:
            session.undecided = None
            self.store(area_events.observe, sighting)


def _differ(one: Position, other: Position) -> bool:
    return (one.lat, one.lon, one.accuracy) != (other.lat, other.lon, other.accuracy)


def _observed(session: Session, sighting: area_events.Sighting) -> None:
    if session.undecided is sighting.position and not sighting.undecided:
        session.undecided = None
