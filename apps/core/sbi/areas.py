"""GeographicArea (TS 29.572 clause 6.1.6.2.5), and the geoId that names an area."""

from typing import Any

import shapely
from django.conf import settings

from apps.core.geo import circles, shapes
from apps.core.geo.geometry import GeometryError
from apps.core.sbi import fields, problems
from apps.core.sbi.serializers import DataType

FAR = 1e9  # Passes the type. The shape's own limit gives the better message.

# The attributes that each shape requires.
SHAPES = {
    "POINT": ["point"],
    "POINT_UNCERTAINTY_CIRCLE": ["point", "uncertainty"],
    "POINT_UNCERTAINTY_ELLIPSE": ["point", "uncertaintyEllipse", "confidence"],
    "POLYGON": ["pointList"],
    "POINT_ALTITUDE": ["point", "altitude"],
    "POINT_ALTITUDE_UNCERTAINTY": [
        "point",
        "altitude",
        "uncertaintyEllipse",
        "uncertaintyAltitude",
        "confidence",
    ],
    "ELLIPSOID_ARC": [
        "point",
        "innerRadius",
        "uncertaintyRadius",
        "offsetAngle",
        "includedAngle",
        "confidence",
    ],
}


class GeoId(fields.Identifier):
    def to_internal_value(self, data: Any) -> str:
        if reason := fault_of(super().to_internal_value(data)):
            fields.incorrect(reason)
        return data


def fault_of(geo_id: str) -> str:
    """Any name will do, but for a circle that cannot be read."""
    try:
        if circles.is_meant(geo_id) and not circles.named(geo_id):
            circles.read(geo_id)
    except ValueError as error:
        return str(error)
    return ""


def require_geo_id(geo_id: str, pointer: str = "/geoId") -> None:
    if reason := fault_of(geo_id):
        raise problems.invalid("MANDATORY_IE_INCORRECT", {pointer: reason})


class GeographicalCoordinates(DataType):
    lon = fields.Number(-180, 180, required=True)
    lat = fields.Number(-90, 90, required=True)


class UncertaintyEllipse(DataType):
    semiMajor = fields.Number(0, FAR, required=True)
    semiMinor = fields.Number(0, FAR, required=True)
    orientationMajor = fields.Integer(0, 180, required=True)


class GeographicArea(DataType):
    """Distances are in metres, and angles in degrees clockwise from north."""

    shape = fields.Enumeration(*SHAPES, required=True)
    point = GeographicalCoordinates(required=False)
    pointList = fields.Array(GeographicalCoordinates(), 15, least=3)
    uncertainty = fields.Number(0, FAR)
    uncertaintyEllipse = UncertaintyEllipse(required=False)
    confidence = fields.Integer(0, 100)
    altitude = fields.Number(-32767, 32767)
    uncertaintyAltitude = fields.Number(0, FAR)
    vConfidence = fields.Integer(0, 100)
    innerRadius = fields.Integer(0, 327675)
    uncertaintyRadius = fields.Number(0, FAR)
    offsetAngle = fields.Integer(0, 360)
    includedAngle = fields.Integer(0, 360)

    def validate(self, area: dict[str, Any]) -> dict[str, Any]:
        fields.require(area, SHAPES[area["shape"]])
        return area


def outline(area: dict[str, Any], pointer: str = "/geoArea") -> shapely.Geometry:
    try:
        return _outline({name: area[name] for name in SHAPES[area["shape"]]})
    except GeometryError as error:
        raise problems.invalid("MANDATORY_IE_INCORRECT", {pointer: str(error)}) from None


def as_circle(area: dict[str, Any]) -> circles.Circle | None:
    """None for any other shape, and for a circle that `outline` would refuse."""
    needed = SHAPES[area["shape"]]
    radius = ("uncertainty" in needed and area["uncertainty"]) or settings.VAE_POINT_RADIUS
    if {*needed} <= {
        "point",
        "uncertainty",
        "altitude",
    } and circles.MIN_RADIUS <= radius <= shapes.MAX_RADIUS:
        return circles.Circle(area["point"]["lat"], area["point"]["lon"], radius)
    return None


def _outline(area: dict[str, Any]) -> shapely.Geometry:
    if "pointList" in area:
        return shapes.polygon([(corner["lon"], corner["lat"]) for corner in area["pointList"]])
    centre = area["point"]["lon"], area["point"]["lat"]
    if "innerRadius" in area:
        sector = (area[name] for name in ("innerRadius", "uncertaintyRadius", "offsetAngle", "includedAngle"))
        return shapes.ring_sector(centre, *sector)
    if (axes := area.get("uncertaintyEllipse")) and (axes["semiMajor"] or axes["semiMinor"]):
        return shapes.ellipse(centre, axes["semiMajor"], axes["semiMinor"], axes["orientationMajor"])
    radius = area.get("uncertainty") or settings.VAE_POINT_RADIUS
    return shapes.ellipse(centre, radius, radius)
