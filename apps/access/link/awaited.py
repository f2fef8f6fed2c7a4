"""The areas that a device gains a delivery by entering."""

from collections.abc import Mapping

from apps.core.geo import circles, quadkeys
from apps.core.geo.whereabouts import Whereabouts


class Awaited:
    def __init__(self, until: Mapping[str, float]) -> None:
        self._until: dict[str, float] = {}
        self._tiles: set[str] = set()
        self._circles = circles.CircleIndex()
        for geo_id, time in until.items():
            self.add(geo_id, time)

    def add(self, geo_id: str, until: float) -> None:
        if geo_id not in self._until and (circle := circles.named(geo_id)):
            self._circles.add(geo_id, circle)
        if quadkeys.is_tile(geo_id):
            self._tiles.add(geo_id)
        self._until[geo_id] = max(until, self._until.get(geo_id, 0))

    def expire(self, now: float) -> None:
        for geo_id in [geo_id for geo_id, until in self._until.items() if until <= now]:
            del self._until[geo_id]
            self._tiles.discard(geo_id)
            if circle := circles.named(geo_id):
                self._circles.remove(geo_id, circle)

    def around(self, place: Whereabouts) -> set[str]:
        return (self._until.keys() & place.geo_ids()).union(self._circles_around(place))

    def entered(self, place: Whereabouts, before: Whereabouts) -> set[str]:
        if not self._tiles and place.names == before.names:  # Most positions, and far cheaper.
            found = set()
        else:
            found = self._until.keys() & place.entered_since(before)
        if self._circles:
            found.update(geo_id for geo_id in self._circles_around(place) if not before.is_in(geo_id))
        return found

    def _circles_around(self, place: Whereabouts) -> list[str]:
        return list(self._circles.around(*place.point, place.tile)) if place.point else []
