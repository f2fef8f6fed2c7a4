"""The geometries of Esri JSON, which ArcGIS servers answer with for `f=json`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing import repair
from apps.core.geo.importing.job import AreaFileError
from apps.core.geo.importing.parts import Parts, items, parts_of, path_of

MEMBERS = {"rings", "paths", "points", "x", "xmin", "curveRings", "curvePaths"}


def is_geometry(member: dict[str, Any]) -> bool:
    return not MEMBERS.isdisjoint(member) and not {"coordinates", "geometries", "features"} & member.keys()


def check_plain(collection: dict[str, Any]) -> None:
    if "geometryType" in collection and collection.get("transform"):
        raise AreaFileError("Its coordinates are screen pixels. Export it without quantizationParameters.")


def reader(geometry: dict[str, Any]) -> Callable[[], Parts]:
    return partial(_parts, geometry)


def _parts(geometry: dict[str, Any]) -> Parts:
    if "rings" in geometry:
        rings = [ring for ring in map(path_of, items(geometry["rings"], "rings")) if len(ring)]
        return Parts("MultiPolygon", repair.nested(rings))
    if "paths" in geometry:
        return parts_of({"type": "MultiLineString", "coordinates": geometry["paths"]})
    if "points" in geometry:
        return parts_of({"type": "MultiPoint", "coordinates": geometry["points"]})
    if "curveRings" in geometry or "curvePaths" in geometry:
        raise GeometryError("has curves. Export it with returnTrueCurves=false")
    if geometry.get("x", geometry.get("xmin")) in (None, "NaN"):
        return Parts("")
    if "x" in geometry:
        return parts_of({"type": "Point", "coordinates": [geometry["x"], geometry.get("y")]})
    west, south, east, north = (geometry.get(key) for key in ("xmin", "ymin", "xmax", "ymax"))
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return parts_of({"type": "Polygon", "coordinates": [ring]})
