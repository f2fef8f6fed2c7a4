"""A made-up city: five areas, three ring roads and six avenues."""

import math
from typing import Any

import shapely
from shapely.geometry import mapping

LAT, LON = 48.14, 11.57
METRES = 111_200  # In a degree of latitude.


def degrees(east: Any, north: Any) -> tuple[Any, Any]:
    """Longitude and latitude, from metres off the centre."""
    return LON + east / (METRES * math.cos(math.radians(LAT))), LAT + north / METRES


def metres(lat: float, lon: float) -> tuple[float, float]:
    """East and north of the centre."""
    return (lon - LON) * METRES * math.cos(math.radians(LAT)), (lat - LAT) * METRES


def _ring(radius: float) -> shapely.LinearRing:
    """Wider than it is high, and a little crooked."""
    angles = [step * math.tau / 90 for step in range(90)]
    reaches = [radius * (1 + 0.06 * math.sin(3 * angle + radius)) for angle in angles]
    return shapely.LinearRing(
        [(1.4 * r * math.cos(a), r * math.sin(a)) for r, a in zip(reaches, angles, strict=True)]
    )


def roads() -> list[shapely.LinearRing]:
    """In metres. An avenue leads out from the inner ring and back."""
    rings = [_ring(radius) for radius in (4500, 3000, 1200)]
    outer, _, inner = (ring.coords for ring in rings)
    return rings + [shapely.LinearRing([inner[n], outer[n], outer[n]]) for n in range(5, 90, 15)]


def areas() -> dict[str, Any]:
    whole, centre = shapely.Polygon(_ring(5200)), shapely.Polygon(_ring(1900))
    shapes = {"centre": centre} | {
        f"{vertical}-{horizontal}": (whole & shapely.box(0, 0, x * 9000, y * 9000)) - centre
        for vertical, y in (("north", 1), ("south", -1))
        for horizontal, x in (("east", 1), ("west", -1))
    }
    features = [
        {
            "type": "Feature",
            "id": name,
            "geometry": mapping(shapely.transform(shape, degrees, interleaved=False)),
        }
        for name, shape in shapes.items()
    ]
    return {"type": "FeatureCollection", "features": features}
