"""How JSON documents declare a coordinate system."""

from typing import Any


def declared(holder: dict[str, Any]) -> str | None:
    """Esri's `spatialReference`, or the `crs` of GeoJSON before RFC 7946, by name, code or link."""
    member = holder.get("spatialReference") or holder.get("crs")
    if not isinstance(member, dict):
        return str(member) if member else None
    details = member["properties"] if isinstance(member.get("properties"), dict) else member
    keys = ("latestWkid", "wkid", "wkt2", "wkt", "name", "code", "urn", "href")
    return next((str(details[key]) for key in keys if details.get(key)), "an unnamed system")
