"""What all shapes share: they are valid, and lie within longitudes -180 to 180."""

from typing import Any

import shapely
from shapely import affinity


class GeometryError(ValueError):
    """Its text completes the name of a feature."""


def to_shape(geometry: Any) -> shapely.Geometry:
    """The ground of a GeoJSON geometry (RFC 7946) that has only polygons, repaired if need be."""
    from apps.core.geo.importing import ground, parts  # They build on this module.

    found = parts.parts_of(geometry)
    if found.lines or found.points:
        raise GeometryError(f"is a {found.kind}, but an area must be a Polygon or a MultiPolygon")
    shape = ground.of_polygons(found.mapped(ground.in_degrees).polygons, [])
    if shape.is_empty:
        raise GeometryError("encloses no area" if found.polygons else "has no geometry")
    return shape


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
