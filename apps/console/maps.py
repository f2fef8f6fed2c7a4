"""What the map shows within a view."""

import math
from typing import Any, NamedTuple

import shapely
from django.db.models import F, Max, Min, Q
from shapely.geometry import mapping

from apps.core.devices.models import Device
from apps.core.devices.services import registry
from apps.core.geo.models import Area
from apps.core.runtime.adminkit import page_url
from apps.vae.file_distribution.models import FileDistribution

MAX_VEHICLES = 20_000
MAX_SHAPES = 1000
DETAIL = 2000  # Outlines are simplified to this fraction of the view's width.


class View(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    @classmethod
    def read(cls, text: str) -> "View":
        numbers = [float(part) for part in text.split(",")]
        if len(numbers) != 4 or not all(map(math.isfinite, numbers)):
            raise ValueError(text)
        return cls(*numbers)


def vehicles(view: View) -> dict[str, Any]:
    inside = Q(lon__range=(view.west, view.east), lat__range=(view.south, view.north))
    rows = Device.objects.filter(registry.connected(), inside).values_list("pk", "ue_id", "lat", "lon")
    found = list(rows[: MAX_VEHICLES + 1])
    return {"vehicles": found[:MAX_VEHICLES], "more": len(found) > MAX_VEHICLES}


def shapes(view: View) -> dict[str, Any]:
    """The largest first, so that smaller ones are drawn on top and can be clicked."""
    near = Area.objects.filter(
        west__lte=view.east, east__gte=view.west, south__lte=view.north, north__gte=view.south
    )
    size = (F("east") - F("west")) * (F("north") - F("south"))
    ids = list(near.order_by("listed", size.desc()).values_list("pk", flat=True)[: MAX_SHAPES + 1])
    areas = list(Area.objects.filter(pk__in=ids[:MAX_SHAPES]).order_by(size.desc()))
    unlisted = [area.geo_id for area in areas if not area.listed]
    owners = {each.geo_id: each for each in FileDistribution.objects.filter(geo_id__in=unlisted)}
    features = []
    for area in areas:
        if owner := area if area.listed else owners.get(area.geo_id):
            outline = shapely.simplify(area.shape, max(view.east - view.west, 0) / DETAIL)
            properties = {"name": str(owner), "file": not area.listed, "url": page_url(type(owner), owner.pk)}
            features.append({"type": "Feature", "geometry": mapping(outline), "properties": properties})
    return {"type": "FeatureCollection", "features": features, "more": len(ids) > MAX_SHAPES}


def first_view() -> View | None:
    """Around the vehicles, or without any around the areas."""
    for rows, columns in (
        (Device.objects.filter(registry.connected()), ("lon", "lat", "lon", "lat")),
        (Area.objects.all(), View._fields),
    ):
        edges = zip(View._fields, (Min, Min, Max, Max), columns, strict=True)
        bounds = rows.aggregate(**{f"_{edge}": outermost(column) for edge, outermost, column in edges})
        if None not in bounds.values():
            return View(*bounds.values())
    return None
