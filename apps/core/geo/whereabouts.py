"""Which areas a device is in."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from os.path import commonprefix
from typing import NamedTuple

import shapely
from django.db.models import QuerySet

from apps.core.geo import circles, quadkeys
from apps.core.geo.models import Area

CELLS = 1024  # To a degree: about 100 m.
MAX_CELLS = 200_000


class Whereabouts(NamedTuple):
    names: frozenset[str] = frozenset()  # The named areas around its position, and what it subscribed to.
    tile: str = ""
    point: tuple[float, float] | None = None  # Latitude and longitude.

    def is_in(self, geo_id: str) -> bool:
        if geo_id in self.names or (self.tile.startswith(geo_id) and quadkeys.is_tile(geo_id)):
            return True
        return bool(self.point and (circle := circles.named(geo_id)) and circle.holds(*self.point))

    def geo_ids(self) -> set[str]:
        """Without the circles around it, which are countless."""
        return {*self.names, *quadkeys.enclosing(self.tile)}

    def entered_since(self, before: "Whereabouts") -> set[str]:
        shared = len(commonprefix([self.tile, before.tile]))  # noqa: RUF071 (They are not paths.)
        tiles = quadkeys.enclosing(
            self.tile, range(max(shared - len(quadkeys.PREFIX), 0) + 1, quadkeys.DEPTH + 1)
        )
        return {geo_id for geo_id in (*self.names - before.names, *tiles) if not before.is_in(geo_id)}

    def is_filed_like(self, other: "Whereabouts") -> bool:
        end = len(quadkeys.PREFIX) + quadkeys.INDEX_DEPTHS[-1]
        return self.names == other.names and self.tile[:end] == other.tile[:end]

    def index_keys(self) -> set[str]:
        """Includes one of the `search_keys` of each geoId that it is in, and its `single_key`."""
        named = (key(name) for name in self.names for key in (quadkeys.index_key, single_key))
        return {*named, *quadkeys.enclosing(self.tile, quadkeys.INDEX_DEPTHS)}


def search_keys(geo_id: str) -> list[str]:
    """Where the devices in an area are filed."""
    circle = circles.named(geo_id)
    return [quadkeys.index_key(geo_id), *(circle.tiles(quadkeys.INDEX_DEPTHS, 400) if circle else ())]


def single_key(geo_id: str) -> str:
    """For what is filed once, and looked up by a device's `index_keys`. Empty stands for everywhere."""
    circle = circles.named(geo_id)
    return "".join(circle.tiles(quadkeys.INDEX_DEPTHS, 1)) if circle else quadkeys.index_key(geo_id)


class AreaIndex:
    """Named areas in an R-tree. For one thread at a time, as GEOS's prepared geometries are."""

    def __init__(self, areas: QuerySet[Area], kept: Mapping[str, shapely.Geometry] | None = None) -> None:
        loaded = {name: shapely.from_wkb(bytes(wkb)) for name, wkb in areas.values_list("geo_id", "wkb")}
        shapely.prepare(list(loaded.values()))
        self.shapes = {**(kept or {}), **loaded}
        self._names, self._shapes = list(self.shapes), list(self.shapes.values())
        self._tree = shapely.STRtree(self._shapes)
        self._cells: dict[tuple[int, int], tuple[tuple[int, bool], ...]] = {}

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
        names = frozenset((*subscribed, *self._around(lat, lon)))
        return Whereabouts(names, quadkeys.tile_at(lat, lon), (lat, lon))

    def _around(self, lat: float, lon: float) -> list[str]:
        """A border belongs to the areas on both sides."""
        if not self._names:
            return []
        return [
            self._names[number]
            for x in ((lon, -lon) if abs(lon) == 180 else (lon,))
            for number, covers in self._near(math.floor(x * CELLS), math.floor(lat * CELLS))
            if covers or shapely.intersects_xy(self._shapes[number], x, lat)
        ]

    def _near(self, x: int, y: int) -> tuple[tuple[int, bool], ...]:
        """The areas that may touch a cell, and whether each covers it. Vehicles keep to the same roads."""
        if (known := self._cells.get((x, y))) is None:
            if len(self._cells) >= MAX_CELLS:
                self._cells.clear()
            cell = shapely.box(x / CELLS, y / CELLS, (x + 1) / CELLS, (y + 1) / CELLS)
            near = ((number, self._shapes[number]) for number in self._tree.query(cell).tolist())
            known = self._cells[x, y] = tuple((number, shape.covers(cell)) for number, shape in near)
        return known
