"""Turns a GeoJSON geometry (RFC 7946) into a valid shape within longitudes -180 to 180."""

import math
from itertools import pairwise
from typing import Any

import shapely
from shapely import affinity

Ring = list[tuple[float, float]]


class GeometryError(ValueError):
    """Its text completes the name of a feature."""


def to_shape(geometry: Any) -> shapely.Geometry:
    if not isinstance(geometry, dict):
        raise GeometryError("has no geometry")
    kind = str(geometry.get("type")).lower()
    if kind == "polygon":
        return _polygon(geometry.get("coordinates"))
    if kind == "multipolygon":
        return shapely.union_all(
            [_polygon(rings) for rings in _items(geometry.get("coordinates"), "polygons")]
        )
    if kind == "geometrycollection":
        return shapely.union_all(
            [to_shape(part) for part in _items(geometry.get("geometries"), "geometries")]
        )
    raise GeometryError(f"is a {geometry.get('type')}, but an area must be a Polygon or a MultiPolygon")


def _items(value: Any, what: str) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise GeometryError(f"has no list of {what} where GeoJSON needs one")
    return value


def _polygon(coordinates: Any) -> shapely.Geometry:
    shell, *holes = (_unwrap(_ring(ring)) for ring in _items(coordinates, "rings"))
    west = min(lon for lon, _ in shell)
    # A hole may be written on the other side of the antimeridian from its shell's first point.
    holes = [_shift(hole, -360 * math.floor((min(lon for lon, _ in hole) - west) / 360)) for hole in holes]
    polygon = shapely.Polygon(shell, holes)
    if not polygon.is_valid:
        raise GeometryError(f"is not a valid polygon: {shapely.is_valid_reason(polygon)}")
    return onto_map(polygon)


def onto_map(polygon: shapely.Geometry) -> shapely.Geometry:
    """Cuts a shape that runs past longitude 180 or -180, and moves those parts back."""
    west, _, east, _ = polygon.bounds
    if west >= -180 and east <= 180:
        return polygon
    world = shapely.box(-180, -90, 180, 90)
    parts = shapely.get_parts(
        [affinity.translate(polygon, shift) & world for shift in (-720, -360, 0, 360, 720)]
    )
    return shapely.union_all([part for part in parts if part.area > 0])


def _ring(positions: Any) -> Ring:
    ring = [_position(position) for position in _items(positions, "positions")]
    if len(set(ring)) < 3:
        raise GeometryError("has a ring with fewer than three different points")
    return ring if ring[0] == ring[-1] else [*ring, ring[0]]


def _position(position: Any) -> tuple[float, float]:
    if not isinstance(position, list) or len(position) < 2 or {*map(type, position[:2])} - {int, float}:
        raise GeometryError(f"has {str(position)[:40]} where a [longitude, latitude] pair of numbers belongs")
    lon, lat = position[:2]
    if abs(lon) <= 360 and abs(lat) <= 90:
        return lon, lat
    if abs(lon) <= 90 and abs(lat) <= 180:
        raise GeometryError(
            f"has the latitude {lat}. GeoJSON puts the longitude first, so they may be swapped"
        )
    raise GeometryError(
        f"has the position [{lon}, {lat}], which is not in degrees. "
        "If the file is projected, convert it to WGS 84 (EPSG:4326)"
    )


def _unwrap(ring: Ring) -> Ring:
    """Takes an edge that spans over 180 degrees the short way, across the antimeridian."""
    jumps = [(a, b) for (a, _), (b, _) in pairwise(ring) if abs(b - a) > 180]
    if not jumps:
        return ring
    if all(abs(a) == abs(b) == 180 for a, b in jumps) and shapely.Polygon(ring).is_valid:
        return ring  # A band around the world, or a polar cap, drawn from edge to edge of the map.
    unwrapped = [ring[0]]
    turns = 0
    for (before, _), (lon, lat) in pairwise(ring):
        if abs(lon - before) > 180:
            turns -= round((lon - before) / 360)
        unwrapped.append((lon + 360 * turns, lat))
    if turns:
        raise GeometryError("circles a pole. Close the ring along longitude 180 and latitude 90 or -90")
    return unwrapped


def _shift(ring: Ring, degrees: float) -> Ring:
    return [(lon + degrees, lat) for lon, lat in ring]
