"""Which areas a device is in."""

from collections.abc import Iterable
from typing import NamedTuple

import shapely
from django.db.models import QuerySet

from apps.core.geo import quadkeys
from apps.core.geo.models import Area


class Whereabouts(NamedTuple):
    names: frozenset[str] = frozenset()  # The named areas around its position, and what it subscribed to.
    tile: str = ""

    def is_in(self, geo_id: str) -> bool:
        return geo_id in self.names or (self.tile.startswith(geo_id) and quadkeys.is_tile(geo_id))

    def geo_ids(self) -> set[str]:
        return {*self.names, *quadkeys.enclosing(self.tile)}

    def index_keys(self) -> set[str]:
        """Includes the `quadkeys.index_key` of each of its geoIds."""
        return {*map(quadkeys.index_key, self.names), *quadkeys.enclosing(self.tile, quadkeys.INDEX_DEPTHS)}


class AreaIndex:
    """Named areas in an R-tree. For one thread at a time, as GEOS's prepared geometries are."""

    def __init__(self, areas: QuerySet[Area]) -> None:
        rows = list(areas.values_list("geo_id", "wkb"))
        self._names = [name for name, _ in rows]
        self._shapes = shapely.from_wkb([bytes(wkb) for _, wkb in rows]) if rows else []
        self._tree = shapely.STRtree(self._shapes)
        if rows:
            shapely.prepare(self._shapes)

    def locate(self, lat: float | None, lon: float | None, subscribed: Iterable[str] = ()) -> Whereabouts:
        if lat is None or lon is None:
            return Whereabouts(frozenset(subscribed))
        return Whereabouts(frozenset((*subscribed, *self._around(lat, lon))), quadkeys.tile_at(lat, lon))

    def _around(self, lat: float, lon: float) -> list[str]:
        """A border belongs to the areas on both sides."""
        if not self._names:
            return []
        return [
            self._names[number]
            for x in ((lon, -lon) if abs(lon) == 180 else (lon,))
            for number in self._tree.query(shapely.points(x, lat))
            if shapely.intersects_xy(self._shapes[number], x, lat)
        ]
