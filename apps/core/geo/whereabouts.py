"""Which areas a device is in."""

from collections.abc import Callable, Collection, Iterable, Mapping
from copy import copy
from os.path import commonprefix
from typing import NamedTuple

import shapely
from django.db.models import QuerySet

from apps.core.geo import circles, layers, quadkeys
from apps.core.geo.models import Area
from apps.core.runtime.database import prepared

CELLS, MAX_CELLS = layers.CELLS, layers.MAX_CELLS
_MOST_BOXES = 200
_FILED = len(quadkeys.PREFIX) + quadkeys.INDEX_DEPTHS[-1]  # So much of a tile's name decides its keys.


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
        return self.names == other.names and self.tile[:_FILED] == other.tile[:_FILED]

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


_stored = prepared.rows(lambda geo_ids: Area.objects.filter(geo_id__in=geo_ids).values_list("geo_id", "wkb"))


def _shapes(rows: Iterable[tuple[str, bytes | memoryview]]) -> dict[str, shapely.Geometry]:
    stored = {name: bytes(wkb) for name, wkb in rows}
    shapes = shapely.from_wkb(list(stored.values()))
    shapely.prepare(shapes)
    return dict(zip(stored, shapes, strict=True))


class AreaIndex:
    """Named areas, found by position.

    One thread at a time may `locate`, as GEOS's prepared geometries demand. Another may call `updated`.
    """

    def __init__(self, areas: QuerySet[Area], kept: Mapping[str, shapely.Geometry] | None = None) -> None:
        self.shapes = layers.Layer({**(kept or {}), **_shapes(areas.values_list("geo_id", "wkb"))})
        self._replaced: dict[str, shapely.Geometry] = {}  # By the update that made this index.

    def updated(self, geo_ids: Collection[str]) -> "AreaIndex":
        """An index with these areas read again, at a cost that follows their number. This one stays as it is.

        An empty geoId stands for all.
        """
        if "" in geo_ids:
            return AreaIndex(Area.objects.all())
        index = copy(self)
        index.shapes = self.shapes.changed(dict.fromkeys(geo_ids) | _shapes(_stored(list(geo_ids))))
        index._replaced = {name: self.shapes[name] for name in geo_ids if name in self.shapes}
        return index

    def starting_with(self, prefix: str) -> layers.Prefixed:
        return layers.Prefixed(self.shapes, prefix)

    def touches(self, geo_ids: Collection[str]) -> Callable[[float | None, float | None], bool]:
        """A quick test for positions that the last change of these areas may have taken in or left out."""
        versions = (self.shapes, self._replaced)
        boxes = [shapes[name].bounds for name in geo_ids for shapes in versions if name in shapes]
        if "" in geo_ids:
            boxes = [(-180, -90, 180, 90)]
        if len(boxes) > _MOST_BOXES:  # Testing each would cost more than locating the device.
            wests, souths, easts, norths = zip(*boxes, strict=True)
            boxes = [(min(wests), min(souths), max(easts), max(norths))]

        def is_near(lat: float | None, lon: float | None) -> bool:
            if lat is not None and lon is not None:
                for west, south, east, north in boxes:
                    if south <= lat <= north and (west <= lon <= east or abs(lon) == 180):
                        return True
            return False

        return is_near

    def locate(self, lat: float | None, lon: float | None, subscribed: Iterable[str] = ()) -> Whereabouts:
        """A border belongs to the areas on both sides."""
        if lat is None or lon is None:
            return Whereabouts(frozenset(subscribed))
        names = self.shapes.around(lat, lon)
        if abs(lon) == 180:
            names += self.shapes.around(lat, -lon)
        names += subscribed
        return Whereabouts(frozenset(names), quadkeys.tile_at(lat, lon), (lat, lon))
