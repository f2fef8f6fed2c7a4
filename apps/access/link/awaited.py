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

    def remove(self, geo_id: str) -> None:
        del self._until[geo_id]
        self._tiles.discard(geo_id)
        if circle := circles.named(geo_id):
            self._circles.remove(geo_id, circle)

    def expire(self, now: float) -> None:
        for geo_id in [geo_id for geo_id, until in self._until.items() if until <= now]:
            self.remove(geo_id)

    def around(self, place: Whereabouts) -> set[str]:
        """Returns those that the place is in. It runs for every position of every device."""
        found = self._until.keys() & place.names
        if self._tiles:
            found |= self._tiles.intersection(quadkeys.enclosing(place.tile))
        if self._circles and place.point:
            found.update(self._circles.around(*place.point, place.tile))
        return found
