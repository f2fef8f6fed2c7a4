"""The radius that a file gives a point. GeoJSON and KML have no circle, so programs save one that way."""

import re
from functools import lru_cache
from typing import Any

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing.job import MAX_BUFFER, Feature, Job, quoted
from apps.core.geo.importing.keys import folded
from apps.core.runtime.text.spaces import plain

NONE = "none"  # For --radius-property.
SMALL = 10  # Without a unit, a smaller number may well be kilometres or pixels.
# A shapefile cuts the name of a column after ten letters.
UNITS = {
    "m|met|met(er|re)s?": 1,
    "kms?|kil|kilomet(er|re)s?": 1000,
    "ft|fee|feet|foot": 0.3048,
    "yds?|yards?": 0.9144,
    "mi|mil|miles?": 1609.344,
    "nmi?|nauticalmiles?": 1852,
}
ANY_UNIT = "|".join(UNITS)
RADIUS = re.compile(f"(circle|geofence|zone)?radius(in)?(?P<unit>{ANY_UNIT})?")
UNIT_KEY = re.compile("(radius|distance|length)?(units?|uom)|radiusuni|distanceun")
KEY_WITH_UNIT = re.compile(rf".*(?:[\W_]|[a-z](?=[A-Z]))(?P<unit>(?i:{ANY_UNIT}))\W*")
# These may be a size, or something else. They are named, and not used.
SIZE = re.compile(
    "radi(us|i|o$|e$)|rayon|raggio|straal|umkreis|diamet|buffer|width"
    f"|^(r|raio|rad|range|dist|distance|size)(in)?({ANY_UNIT})?$"
)
AMOUNT = re.compile(r"\+?([0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?|\.[0-9]+) *([a-zA-Z ]*)")
THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def beside(member: dict[str, Any], geometry: Any) -> dict[str, Any]:
    """Collects the sizes that a JSON feature has outside its properties, each under its path."""
    holders = {"feature": member}
    if isinstance(geometry, dict):
        holders = {"geometry": geometry} if geometry is member else holders | {"geometry": geometry}
        if isinstance(members := geometry.get("geometries"), list):
            holders |= {
                f"geometries[{at}]": each for at, each in enumerate(members) if isinstance(each, dict)
            }
    return {f"{path}.{key}": each[key] for path, each in holders.items() for key in _size_keys(tuple(each))}


@lru_cache(64)
def _size_keys(keys: tuple[str, ...]) -> list[str]:
    return [key for key in keys if SIZE.search(folded(key)) or UNIT_KEY.fullmatch(folded(key))]


def _sizes(feature: Feature) -> dict[str, Any]:
    found = {key: feature.properties[key] for key in _size_keys(tuple(feature.properties))}
    for outer, inner in feature.properties.items():
        if isinstance(inner, dict):
            found |= {f"{outer}.{key}": inner[key] for key in _size_keys(tuple(inner))}
    return {key: value for key, value in (found | (feature.sizes or {})).items() if value not in (None, "")}


def _word(key: str) -> str:
    return folded(re.sub(r"^(feature|geometry|geometries\[\d+\])\.", "", key))


def unused(feature: Feature, job: Job) -> str:
    """Names what may be the size of a feature that gets none from its file."""
    sizes = {key: value for key, value in _sizes(feature).items() if not UNIT_KEY.fullmatch(_word(key))}
    if not feature.geometry.points:  # A line's distance or range is along it.
        sizes = {key: value for key, value in sizes.items() if re.search("radius|buffer|width", key.lower())}
    if not sizes or job.options.radius_property == NONE:
        return ""
    key = min(sizes, key=lambda key: "radius" not in key.lower())
    advice = ". If that is its radius, name it with --radius-property" * bool(feature.geometry.points)
    return f"has {quoted(key)} of {quoted(sizes[key])}, which is not used{advice}"


def chosen_key(feature: Feature, job: Job) -> str | None:
    wanted = folded(job.options.radius_property or "")
    return next((key for key in (*feature.properties, *_sizes(feature)) if folded(key) == wanted), None)


def of(feature: Feature, job: Job) -> float | None:
    """Reads the radius of a feature's points in metres, and notes where it came from."""
    chosen, sizes = job.options.radius_property, _sizes(feature)
    if chosen == NONE:
        return None
    if chosen:
        key = chosen_key(feature, job)
        given = {key: (feature.properties | sizes)[key]} if key else {}
    else:
        given = {key: value for key, value in sizes.items() if RADIUS.fullmatch(_word(key))}
    members = [str(value) for key, value in given.items() if key.startswith("geometries[")]
    if members and (len(members) != len(feature.geometry.points) or len(set(members)) > 1):
        raise GeometryError("has points that do not share one radius. Save each as a feature of its own")
    units = [str(value) for key, value in sizes.items() if UNIT_KEY.fullmatch(_word(key))]
    noted = len(job.notes)
    radii = {key: _metres(key, value, units, job) for key, value in given.items() if value not in (None, "")}
    if len({round(each, 1) for each in radii.values()}) > 1:
        del job.notes[noted:]  # Neither is used.
        raise GeometryError(
            f"has radii that differ, in {' and '.join(map(quoted, radii))}. Name one with --radius-property"
        )
    return next(iter(radii.values()), None)


def _metres(key: str, value: Any, units: list[str], job: Job) -> float:
    has = f"has the radius {quoted(value)} in {quoted(key)}"
    if not (amount := AMOUNT.fullmatch(plain(str(value)).strip())):
        raise GeometryError(f"{has}, which is no length. Write it as 800, 800 m or 0.8 km")
    if isinstance(value, str) and THOUSANDS.fullmatch(amount[1]):
        raise GeometryError(
            f"{has}, which may have a fraction or thousands. Write whole metres, in digits only"
        )
    in_key = RADIUS.fullmatch(_word(key)) or KEY_WITH_UNIT.fullmatch(key[-80:])
    stated = [unit for unit in (amount[2], in_key and in_key["unit"]) if unit] or units
    factors = {_factor(unit) for unit in stated} or {1}
    if len(factors) > 1 or 0 in factors:
        raise GeometryError(f"{has}, with the unit {' and '.join(map(quoted, stated))}. Write it in metres")
    metres = float(amount[1].replace(",", ".")) * factors.pop()
    if not 0.1 <= metres <= MAX_BUFFER:
        raise GeometryError(f"{has}, but a radius is 0.1 to {MAX_BUFFER:,} metres")
    unit = f"in {quoted(stated[0])}" if stated else "taken as metres"
    instead = ", and not from --buffer" * bool(job.options.buffer)
    job.notes.append(f"Circles have their radius from {quoted(key)}, {unit}{instead}.")
    if not stated and metres < SMALL:
        job.warnings.append(
            f"A radius in {quoted(key)} is under {SMALL} m. If it is in another unit, write that after it. "
            f"If it is the size of a marker, give --radius-property {NONE}."
        )
    return metres


def _factor(unit: str) -> float:
    return next((factor for names, factor in UNITS.items() if re.fullmatch(names, folded(unit))), 0)
