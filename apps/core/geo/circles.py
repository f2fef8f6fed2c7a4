"""Circles on the WGS 84 ellipsoid, named by a `geo:` URI (RFC 5870). Their name is all that is stored."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache

import shapely
from django.conf import settings

from apps.core.geo import quadkeys, shapes

NUMBER = r"-?[0-9]{1,10}(?:\.[0-9]{1,30})?"
URI = re.compile(rf"geo:({NUMBER}),({NUMBER})(?:,{NUMBER})?((?:;[-a-z0-9]+(?:=[^;\s]+)?)*)")
EXAMPLE = "geo:48.84,2.24;u=500"
MIN_RADIUS = 1.0
SMALLEST_CURVATURE = 6_335_439.0  # The radius of the meridian at the equator.
DEPTHS = range(2, 19, 2)  # Of the tiles that an index files circles under.
MAX_TILES = 36
_FINER = 2  # A cell lies so many levels below its tile.


class Circle:
    __slots__ = ("_east", "_inside", "_north", "_outside", "lat", "lon", "radius")

    def __init__(self, lat: float, lon: float, radius: float) -> None:
        self.lat, self.lon, self.radius = lat, lon, radius
        # A flat map around the centre decides all but the positions near the border.
        sine, cosine = math.sin(math.radians(lat)), math.cos(math.radians(lat))
        flattening = 1 - shapes.WGS84.es * sine**2
        self._east = math.radians(shapes.WGS84.a * cosine / flattening**0.5)
        self._north = math.radians(SMALLEST_CURVATURE / flattening**1.5)
        error = 1e-6 + 2 * radius / SMALLEST_CURVATURE / max(cosine, 1e-9)
        self._inside: float = radius * (1 - error) if error < 0.3 else -1
        self._outside: float = radius * (1 + error) if error < 0.3 else math.inf

    def holds(self, lat: float, lon: float) -> bool:
        flat = math.hypot((lat - self.lat) * self._north, ((lon - self.lon + 180) % 360 - 180) * self._east)
        if flat > self._outside:
            return False
        return flat < self._inside or shapes.WGS84.inv(self.lon, self.lat, lon, lat)[2] <= self.radius

    def covers(self, lat: float, lon: float, lat_reach: float, lon_reach: float) -> bool | None:
        """Whether it holds all or nothing of what lies so many degrees around a position. None if unsure."""
        flat = math.hypot((lat - self.lat) * self._north, ((lon - self.lon + 180) % 360 - 180) * self._east)
        reach = math.hypot(lat_reach * self._north, lon_reach * self._east) * 1.001
        return True if flat + reach < self._inside else False if flat - reach > self._outside else None

    @property
    def geo_id(self) -> str:
        lat, lon, radius = (
            f"{each:.7f}".rstrip("0").rstrip(".") for each in (self.lat, self.lon, self.radius)
        )
        return f"geo:{lat},{lon};u={radius}"

    @property
    def shape(self) -> shapely.Geometry:
        return shapes.ellipse((self.lon, self.lat), self.radius, self.radius)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north, with a little to spare. They may pass the antimeridian."""
        angle = self.radius / SMALLEST_CURVATURE * 1.01
        south, north = self.lat - math.degrees(angle), self.lat + math.degrees(angle)
        if south <= -90 or north >= 90:
            return -180, max(south, -90), 180, min(north, 90)
        turn = math.degrees(math.asin(min(math.sin(angle) / math.cos(math.radians(self.lat)), 1)))
        return self.lon - turn, south, self.lon + turn, north

    def tiles(self, depths: Sequence[int], most: int = MAX_TILES) -> list[str]:
        """The smallest tiles of which so many cover it."""
        return quadkeys.covering(self.bounds, depths, most)


def is_meant(geo_id: str) -> bool:
    return geo_id[:4].lower() == "geo:"


def read(geo_id: str) -> Circle:
    """The ValueError's text completes an attribute's name."""
    if not (match := URI.fullmatch(geo_id.lower())):
        raise ValueError(f"must be a latitude, a longitude and a radius in metres, written as {EXAMPLE}")
    lat, lon = float(match[1]), float(match[2])
    pairs = [part.partition("=")[::2] for part in match[3].split(";")[1:]]
    given = dict(pairs)
    if abs(lat) > 90 or abs(lon) > 180:
        raise ValueError("must have a latitude from -90 to 90 first, and then a longitude from -180 to 180")
    if given.pop("crs", "wgs84") != "wgs84":
        raise ValueError("must be in WGS 84")
    if len(dict(pairs)) < len(pairs) or (given and "u" not in given):  # It may have meant a radius.
        raise ValueError(f"must give its radius once, as u, like {EXAMPLE}")
    radius = given.get("u", str(settings.VAE_POINT_RADIUS))
    if not re.fullmatch(NUMBER, radius) or not MIN_RADIUS <= float(radius) <= shapes.MAX_RADIUS:
        raise ValueError(f"must have a radius u from {MIN_RADIUS:.0f} to {shapes.MAX_RADIUS:.0f} metres")
    return Circle(lat, lon, float(radius))


def named(geo_id: str) -> Circle | None:
    """None for any other geoId."""
    return _named(geo_id) if is_meant(geo_id) else None


@lru_cache(maxsize=100_000)
def _named(geo_id: str) -> Circle | None:
    try:
        return read(geo_id)
    except ValueError:
        return None  # It was stored when any name was taken, and stays a plain name.


class _Cell:
    """A part of a tile, with the circles that cover it and those whose border may run through it."""

    __slots__ = ("_box", "covering", "crossing")

    def __init__(self, name: str, circles: dict[str, Circle]) -> None:
        west, south, east, north = quadkeys.bounds(name)
        # An edge tile also has the positions between it and the pole.
        south, north = (-90 if south < -85 else south), (90 if north > 85 else north)
        self._box = (south + north) / 2, (west + east) / 2, (north - south) / 2, (east - west) / 2
        self.covering: dict[str, None] = {}
        self.crossing: dict[str, Circle] = {}
        for geo_id, circle in circles.items():
            self.add(geo_id, circle)

    def add(self, geo_id: str, circle: Circle) -> None:
        if covers := circle.covers(*self._box):
            self.covering[geo_id] = None
        elif covers is None:
            self.crossing[geo_id] = circle

    def remove(self, geo_id: str) -> None:
        self.covering.pop(geo_id, None)
        self.crossing.pop(geo_id, None)


class CircleIndex:
    """Circles, found by position. Adding or removing one costs the same however many there are.

    A look-up measures only those whose border is near.
    """

    def __init__(self) -> None:
        self._filed: dict[str, dict[str, Circle]] = {}
        self._cells: dict[str, dict[str, _Cell]] = {}  # Of each tile, those that have been looked at.
        self._lengths: Counter[int] = Counter()  # Of the tiles' names.

    def __bool__(self) -> bool:
        return bool(self._filed)

    def add(self, geo_id: str, circle: Circle) -> None:
        for tile in circle.tiles(DEPTHS):
            if tile not in self._filed:
                self._filed[tile], self._cells[tile] = {}, {}
                self._lengths[len(tile)] += 1
            self._filed[tile][geo_id] = circle
            for cell in self._cells[tile].values():
                cell.add(geo_id, circle)

    def remove(self, geo_id: str, circle: Circle) -> None:
        for tile in circle.tiles(DEPTHS):
            del self._filed[tile][geo_id]
            for cell in self._cells[tile].values():
                cell.remove(geo_id)
            if not self._filed[tile]:
                del self._filed[tile], self._cells[tile]
                self._lengths -= Counter([len(tile)])

    def around(self, lat: float, lon: float, tile: str) -> Iterator[str]:
        """`tile` is the position's."""
        found: list[str] = []
        for length in self._lengths:
            if (cells := self._cells.get(tile[:length])) is not None:
                if (cell := cells.get(name := tile[: length + _FINER])) is None:
                    cell = cells[name] = _Cell(name, self._filed[tile[:length]])
                found += cell.covering
                found += [geo_id for geo_id, circle in cell.crossing.items() if circle.holds(lat, lon)]
        return iter(found)
