"""Which areas a device is in."""

from collections.abc import Callable, Collection, Iterable, Mapping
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

    def __init__(self, areas: QuerySet[Area], kept: Mapping[str, shapely.Geometry] | None = None) -> None:
        loaded = {name: shapely.from_wkb(bytes(wkb)) for name, wkb in areas.values_list("geo_id", "wkb")}
        shapely.prepare(list(loaded.values()))
        self.shapes = {**(kept or {}), **loaded}
        self._names, self._shapes = list(self.shapes), list(self.shapes.values())
        self._tree = shapely.STRtree(self._shapes)

    def updated(self, geo_ids: Collection[str]) -> "AreaIndex":
        """An index with these areas read again. An empty geoId stands for all."""
        if "" in geo_ids:
            return AreaIndex(Area.objects.all())
        kept = {name: shape for name, shape in self.shapes.items() if name not in geo_ids}
        return AreaIndex(Area.objects.filter(geo_id__in=geo_ids), kept)

    def touches(self, geo_ids: Collection[str]) -> Callable[[float | None, float | None], bool]:
        """A quick test for positions that a change of these areas may have taken in."""
        boxes = [self.shapes[name].bounds for name in geo_ids if name in self.shapes]
        if "" in geo_ids:
            boxes = [(-180, -90, 180, 90)]
        return lambda lat, lon: (
            lat is not None
            and lon is not None
            and any(west <= lon <= east and south <= lat <= north for west, south, east, north in boxes)
        )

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
