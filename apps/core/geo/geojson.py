"""Reads named areas from a GeoJSON file."""

import json
import re
from typing import Any

import shapely
from django.conf import settings

from apps.core.geo import quadkeys
from apps.core.geo.geometry import GeometryError, to_shape

MAX_FILE_SIZE = 256 * 1024 * 1024
ID_PROPERTIES = ("geoId", "id", "code", "name")
# WGS 84, and ETRS89 and NAD83, which stay within two metres of it.
DEGREES = re.compile(r"(CRS:?84|\b4326|\b4979|\b4258|\b4269)$", re.IGNORECASE)


class AreaFileError(ValueError):
    pass


def read_areas(
    raw: bytes, *, id_property: str | None = None, geo_id: str | None = None, fallback_id: str = ""
) -> dict[str, shapely.Geometry]:
    """Shapes by geoId. With `geo_id`, the whole file is one area; `fallback_id` names a lone feature."""
    features = _features(_parse(raw))
    names: dict[str, int] = {}
    shapes = []
    for number, feature in enumerate(features, 1):
        name = geo_id if geo_id is not None else _name(feature, id_property)
        if name is None and len(features) == 1 and not id_property:
            name = fallback_id
        label = _name(feature, id_property) or name
        try:
            shapes.append(to_shape(feature.get("geometry")))
            _check_crs(feature, feature["geometry"])
            name = _checked(name, feature, id_property)
            if geo_id is None and name in names:
                raise GeometryError(f"has the same id as feature {names[name]}")
        except GeometryError as error:
            subject = f"Feature {number} ({label[:80]!r})" if label else f"Feature {number}"
            raise AreaFileError(f"{subject} {error}.") from None
        names[name] = number
    return {geo_id: shapely.union_all(shapes)} if geo_id else dict(zip(names, shapes, strict=True))


def _parse(raw: bytes) -> Any:
    if len(raw) > MAX_FILE_SIZE:
        raise AreaFileError(f"The file is larger than the limit of {MAX_FILE_SIZE // 2**20} MiB.")
    try:
        # Given bytes, json detects UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        return json.loads(raw)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise AreaFileError(f"Line {line} is not UTF-8 or UTF-16. Save the file as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise AreaFileError(
            f"The file is not JSON: {error}." if raw.strip() else "The file is empty."
        ) from None


def _features(document: Any) -> list[dict[str, Any]]:
    if not isinstance(document, dict) or "type" not in document:
        raise AreaFileError("The file is not a GeoJSON FeatureCollection, Feature or geometry.")
    kind = str(document["type"]).lower()
    if kind != "featurecollection":
        return [document if kind == "feature" else {"geometry": document}]
    features = document.get("features")
    if not isinstance(features, list) or not features:
        raise AreaFileError("The FeatureCollection has no features.")
    return [{"crs": document.get("crs"), **(item if isinstance(item, dict) else {})} for item in features]


def _check_crs(*holders: dict[str, Any]) -> None:
    """Files from before RFC 7946 may declare another system, and small metres can pass for degrees."""
    for holder in holders:
        crs = holder.get("crs")
        if isinstance(crs, dict):
            name = str(_properties(crs).get("name") or _properties(crs).get("code") or "an unnamed system")
            if not DEGREES.search(name):
                raise GeometryError(f"is in {name[:80]}. Convert the file to WGS 84 (EPSG:4326)")


def _properties(holder: dict[str, Any]) -> dict[str, Any]:
    properties = holder.get("properties")
    return properties if isinstance(properties, dict) else {}


def _name(feature: dict[str, Any], id_property: str | None) -> str | None:
    properties = _properties(feature)
    folded = {key.strip().lower(): value for key, value in properties.items()}
    if id_property:
        own_id = feature.get("id") if id_property == "id" else None
        candidates = [properties.get(id_property), folded.get(id_property.lower()), own_id]
    else:
        candidates = [folded.get("geoid"), feature.get("id"), *(folded.get(key) for key in ID_PROPERTIES[1:])]
    for value in candidates:
        if isinstance(value, float) and value.is_integer():
            value = int(value)  # Spreadsheets and shapefiles turn the code 92004 into 92004.0.
        if type(value) in (str, int) and str(value).strip():
            return str(value).strip()
    return None


def _checked(name: str | None, feature: dict[str, Any], id_property: str | None) -> str:
    if name is None:
        missing = f"has no property {id_property!r}" if id_property else "has no id"
        known = ", ".join(_properties(feature)) or "none"
        raise GeometryError(f"{missing}. Name it with --id-property or --id. Its properties: {known}")
    if not name or len(name) > settings.VAE_MAX_IDENTIFIER or re.search("[\0-\x1f\ud800-\udfff]", name):
        raise GeometryError(f"needs an id of 1 to {settings.VAE_MAX_IDENTIFIER} printable characters")
    if name.startswith(quadkeys.PREFIX):
        raise GeometryError(f"has an id that starts with {quadkeys.PREFIX}, which is kept for quadkeys")
    return name
