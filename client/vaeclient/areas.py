"""Names for areas."""

import re

from vaeclient.documents import Document


def circle(lat: float, lon: float, radius: float) -> str:
    """The `geo_id` of a circle, from degrees and metres. It is a `geo:` URI (RFC 5870)."""
    if not (abs(lat) <= 90 and abs(lon) <= 180):
        raise ValueError(f"{lat}, {lon} is not a latitude and a longitude.")
    if not 0 < radius < float("inf"):
        raise ValueError(f"{radius} is not a radius in metres.")
    return f"geo:{_decimal(lat)},{_decimal(lon)};u={_decimal(radius)}"


def _decimal(number: float) -> str:
    """The URI allows no exponent, which Python writes for what is near the equator or Greenwich."""
    return f"{number:z.7f}".rstrip("0").rstrip(".")


def shape_of(area: Document | str) -> Document:
    """A 3GPP shape as it is, or the one that a `circle` stands for."""
    if not isinstance(area, str):
        return area
    if not (match := re.fullmatch(r"geo:([-\d.]+),([-\d.]+);u=([\d.]+)", area)):
        raise ValueError(f"{area!r} is neither a circle nor a 3GPP shape.")
    lat, lon, radius = map(float, match.groups())
    return {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lat": lat, "lon": lon}, "uncertainty": radius}
