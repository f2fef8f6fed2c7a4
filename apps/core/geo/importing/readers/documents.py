"""JSON: GeoJSON (RFC 7946 and its forerunner), sequences of it, and the way to the other formats."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing import radii, texts
from apps.core.geo.importing.job import AreaFileError, Feature, Job, quoted
from apps.core.geo.importing.keys import respelled
from apps.core.geo.importing.parts import MAX_DEPTH, parts_of
from apps.core.geo.importing.readers import crs_member, esri, topojson, wzdx

MAX_PACKED_VALUES = 16_000_000  # Three bytes of JSON can take 70 in memory, and pack to almost none.
GEOMETRIES = {"point", "multipoint", "linestring", "multilinestring", "polygon", "multipolygon"}
# Serializers of .NET and Java spell these in their own way.
_MEMBERS = (
    *("type", "features", "geometry", "geometries", "properties", "attributes", "crs", "spatialReference"),
    *("exceededTransferLimit", "numberMatched", "totalFeatures", "links"),
)
BETWEEN = re.compile(r"[\s\x1e\x1a\ufeff\0;,]*")
SCRIPT = re.compile(r"\s*(?:(?:var|let|const)\s+[\w$]+\s*=|export default)")  # Saved for a web map.


def features(raw: bytes, name: str, packed: bool, job: Job) -> Iterator[Feature]:
    if packed and sum(map(raw.count, b"[{,")) > MAX_PACKED_VALUES:
        raise AreaFileError(f"Packed JSON has a limit of {MAX_PACKED_VALUES:,} values. Unpack it first.")
    path = PurePosixPath(name)
    for document in _documents("".join(texts.pieces(raw, job.options.encoding))):
        if isinstance(document, dict) and document.get("type") == "Topology":
            yield from topojson.features(document, name, job)
            continue
        _check_kind(document)
        if job.wants(name, path.name, path.stem):
            for feature in _within(document, None, job):
                feature.layer = name
                yield feature
    wzdx.conclude(job)


def _documents(text: str) -> Iterator[Any]:
    """One, or one on each line, or one after each record separator (RFC 8142)."""
    decoder = json.JSONDecoder(object_hook=_compact, strict=False)
    script = SCRIPT.match(text)
    at = _after_gap(text, script.end() if script else 0)
    if at == len(text):
        raise AreaFileError("The file is empty.")
    while at < len(text):
        try:
            document, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            raise AreaFileError(
                f"The file is not JSON: {error}. Nor is it a Shapefile, a GeoPackage, KML or KMZ."
            ) from None
        yield document
        at = _after_gap(text, at)


def _after_gap(text: str, at: int) -> int:
    gap = BETWEEN.match(text, at)
    return gap.end() if gap else at


def _compact(member: dict[str, Any]) -> dict[str, Any]:
    """Arrays take a tenth of the memory of lists, so each geometry is converted as soon as it is parsed."""
    if "coordinates" in member and _kind(member) in GEOMETRIES:
        with suppress(GeometryError):  # It is raised again when the feature is known.
            member["coordinates"] = parts_of(member)
    return member


def _kind(member: dict[str, Any]) -> str:
    kind = member.get("type")
    return kind.lower() if isinstance(kind, str) else ""


def _check_kind(document: Any) -> None:
    first = document[0] if isinstance(document, list) and document else document
    if isinstance(first, dict):
        first = respelled(first, _MEMBERS)
        typed = _kind(first) in {*GEOMETRIES, "geometrycollection", "feature", "featurecollection"}
        if typed or {"features", "geometry"} & first.keys() or esri.is_geometry(first):
            return
        if isinstance(error := first.get("error"), dict):
            raise AreaFileError(f"The file is a server's error message: {quoted(error.get('message'))}.")
    raise texts.NoGeodata("The file is not a GeoJSON FeatureCollection, Feature or geometry.")


def _within(member: Any, crs: str | None, job: Job, feed: bool = False, depth: int = 0) -> Iterator[Feature]:
    if depth > MAX_DEPTH:
        raise AreaFileError(f"The file has collections more than the limit of {MAX_DEPTH} deep.")
    if isinstance(member, list):
        for each in member:
            yield from _within(each, crs, job, feed, depth + 1)
        return
    member = respelled(member, _MEMBERS) if isinstance(member, dict) else {}
    crs = crs_member.declared(member) or crs
    if _kind(member) == "featurecollection" or ("features" in member and "geometry" not in member):
        if not isinstance(member.get("features"), list):
            raise AreaFileError("The FeatureCollection has no features.")
        esri.check_plain(member)
        _check_whole(member, job)
        yield from _within(member["features"], crs, job, wzdx.is_feed(member, job), depth + 1)
        return
    bare = "geometry" not in member and (_kind(member) not in ("", "feature") or esri.is_geometry(member))
    geometry = member if bare else member.get("geometry")
    sizes = radii.beside(member, geometry) or None
    if isinstance(geometry, dict):
        crs = crs_member.declared(geometry) or crs
        geometry = esri.reader(geometry) if esri.is_geometry(geometry) else geometry
    properties = _object(member, "properties") or _object(member, "attributes")
    feature = Feature(geometry, properties, None if bare else member.get("id"), crs, sizes=sizes)
    if wzdx.is_event(feature, feed):
        feature.id = respelled(member, ("id",)).get("id")
        yield from wzdx.unless_ended(feature, job)
    else:
        yield feature


def _object(holder: dict[str, Any], key: str) -> dict[str, Any]:
    value = holder.get(key)
    return value if isinstance(value, dict) else {}


def _check_whole(collection: dict[str, Any], job: Job) -> None:
    """ArcGIS, WFS and OGC API servers cut a long answer short, and say so only in a member."""
    count, sign = len(collection["features"]), ""
    total = collection.get("numberMatched", collection.get("totalFeatures"))
    links = collection.get("links")
    flags = (
        holder.get("exceededTransferLimit") for holder in (collection, _object(collection, "properties"))
    )
    if any(str(flag).lower() in ("true", "1") for flag in flags):
        sign = "it says exceededTransferLimit"
    elif isinstance(total, int):
        sign = f"it has {count:,} of {total:,} features" if total > count else ""
    elif isinstance(links, list) and any(
        isinstance(link, dict) and link.get("rel") == "next" for link in links
    ):
        sign = "it links to a next page"
    if sign and not job.options.allow_partial:
        raise AreaFileError(
            f"The file is one page of a longer list: {sign}. "
            "Export all of it, or give --allow-partial to load this page."
        )
    if sign:
        job.warnings.append(f"The file is one page of a longer list: {sign}. The other areas are missing.")
