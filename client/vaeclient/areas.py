"""Names for areas."""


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
