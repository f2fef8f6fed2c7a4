"""A geometry as plain arrays of x and y, in whatever system its file uses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing.job import quoted
from apps.core.geo.importing.keys import respelled

Path = np.ndarray  # One row for each point.
MAX_DEPTH = 32


@dataclass(slots=True)
class Parts:
    kind: str
    polygons: list[list[Path]] = field(default_factory=list)  # Each has its shell first.
    lines: list[Path] = field(default_factory=list)
    points: list[Path] = field(default_factory=list)

    def paths(self) -> Iterator[Path]:
        return chain(*self.polygons, self.lines, self.points)

    def mapped(self, change: Callable[[Path], Path]) -> "Parts":
        polygons = [[change(ring) for ring in rings] for rings in self.polygons]
        return Parts(self.kind, polygons, [*map(change, self.lines)], [*map(change, self.points)])

    def add(self, other: "Parts") -> None:
        self.polygons += other.polygons
        self.lines += other.lines
        self.points += other.points


def parts_of(geometry: Any, depth: int = 0) -> Parts:
    """Reads a GeoJSON geometry. Empty parts, which databases export, are left out."""
    if isinstance(geometry, Parts):
        return geometry
    if not geometry:
        return Parts("")
    if not isinstance(geometry, dict):
        raise GeometryError(f"has {quoted(geometry)} where a GeoJSON geometry belongs")
    geometry = respelled(geometry, ("type", "coordinates", "geometries"))
    found, coordinates = Parts(str(geometry.get("type"))[:40]), geometry.get("coordinates")
    if isinstance(coordinates, Parts):
        return coordinates
    match found.kind.lower():
        case "polygon" | "multipolygon" as kind:
            for polygon in [coordinates] if kind == "polygon" else items(coordinates, "polygons"):
                if rings := _paths(items(polygon, "rings")):
                    found.polygons.append(rings)
        case "linestring":
            found.lines = _paths([coordinates])
        case "multilinestring":
            found.lines = _paths(items(coordinates, "lines"))
        case "point":
            found.points = [] if coordinates in (None, [], [None, None]) else _paths([[coordinates]])
        case "multipoint":
            found.points = _paths([coordinates])
        case "geometrycollection" if depth < MAX_DEPTH:
            for member in items(geometry.get("geometries"), "geometries"):
                found.add(parts_of(member, depth + 1))
        case _:
            raise GeometryError(f"is a {quoted(found.kind)}, which is no geometry that can be read")
    return found


def items(value: Any, what: str) -> list[Any]:
    if value is not None and not isinstance(value, list):
        raise GeometryError(f"has no list of {what} where one belongs")
    return value or []


def _paths(lists: list[Any]) -> list[Path]:
    return [path for path in map(path_of, lists) if len(path)]


def path_of(positions: Any) -> Path:
    """Heights and measures are dropped."""
    if isinstance(positions, np.ndarray):
        return positions
    positions = items(positions, "positions")
    try:
        numbers = list(chain.from_iterable(positions))
        if {*map(len, positions)} != {2} or not {*map(type, numbers)} <= {int, float}:
            numbers = [number for position in positions for number in _position(position)]
        return np.array(numbers, float).reshape(-1, 2)
    except TypeError:
        return np.array([_position(position) for position in positions], float)
    except OverflowError:
        raise GeometryError("has a coordinate with hundreds of digits") from None


def _position(position: Any) -> list[float]:
    if not isinstance(position, list) or len(position) < 2 or {*map(type, position[:2])} - {int, float}:
        raise GeometryError(f"has {position!r:.40} where a [longitude, latitude] pair of numbers belongs")
    return position[:2]


def closed(ring: Path) -> Path:
    return ring if ring[0].tolist() == ring[-1].tolist() else np.vstack([ring, ring[:1]])
