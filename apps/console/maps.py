"""What the map shows within a view."""

import math
from typing import Any, NamedTuple

import shapely
from django.db.models import F, Max, Min, Q
from shapely.geometry import mapping

from apps.core.devices.models import AreaWatch, Device
from apps.core.devices.services import presence
from apps.core.geo.models import Area
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import page_url
from apps.core.runtime.adminkit.display import age
from apps.core.sbi.models import Resource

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


class MapLayer(NamedTuple):
    """The areas of an API's resources: the one that each watches, or the unlisted one in its `geo_id`."""

    noun: str
    model: type[Resource]
    colour: str

    @property
    def permission(self) -> str:
        return f"{self.model._meta.app_label}.view_{self.model._meta.model_name}"

    def owners(self, geo_ids: list[str]) -> dict[str, Resource]:
        rows = self.model._default_manager
        watches = AreaWatch.objects.filter(inner__in=geo_ids, resource__kind=self.model._meta.label_lower)
        watched = dict(watches.values_list("resource", "inner"))
        found = {watched[each.pk]: each for each in rows.filter(pk__in=watched)}
        own: Any = rows.filter(Q(("geo_id__in", geo_ids))) if hasattr(self.model, "geo_id") else ()
        return found | {each.geo_id: each for each in own}


def layers() -> list[MapLayer]:
    return declarations.listed("map_layers")


def vehicles(view: View) -> dict[str, Any]:
    """`details` has each one's heading, whether its position is fresh, and the age of that."""
    inside = Q(lon__range=(view.west, view.east), lat__range=(view.south, view.north))
    rows = Device.objects.filter(presence.connected(), inside).annotate(fresh=presence.has_fresh_position())
    columns = rows.values_list("pk", "ue_id", "lat", "lon", "heading", "fresh", "position_at")
    found = list(columns[: MAX_VEHICLES + 1])
    return {
        "vehicles": [row[:4] for row in found[:MAX_VEHICLES]],
        "details": [
            (heading, fresh, age(at) if at else "") for *_, heading, fresh, at in found[:MAX_VEHICLES]
        ],
        "more": len(found) > MAX_VEHICLES,
    }


def shapes(view: View) -> dict[str, Any]:
    """The largest first, so that smaller ones are drawn on top and can be clicked."""
    near = Area.objects.filter(
        west__lte=view.east, east__gte=view.west, south__lte=view.north, north__gte=view.south
    )
    size = (F("east") - F("west")) * (F("north") - F("south"))
    ids = list(near.order_by("listed", size.desc()).values_list("pk", flat=True)[: MAX_SHAPES + 1])
    areas = list(Area.objects.filter(pk__in=ids[:MAX_SHAPES]).order_by(size.desc()))
    unlisted = [area.geo_id for area in areas if not area.listed]
    owners: dict[str, tuple[Any, MapLayer | None]] = {
        area.geo_id: (area, None) for area in areas if area.listed
    }
    for each in layers():
        owners |= {geo_id: (owner, each) for geo_id, owner in each.owners(unlisted).items()}
    features = []
    for area in areas:
        if area.geo_id in owners:
            owner, layer = owners[area.geo_id]
            outline = shapely.simplify(area.shape, max(view.east - view.west, 0) / DETAIL)
            properties = {"name": str(owner), "url": page_url(type(owner), owner.pk)}
            properties |= {"layer": layer.noun, "colour": layer.colour} if layer else {}
            features.append({"type": "Feature", "geometry": mapping(outline), "properties": properties})
    return {"type": "FeatureCollection", "features": features, "more": len(ids) > MAX_SHAPES}


def first_view() -> View | None:
    """Around the vehicles, or without any around the areas."""
    for rows, columns in (
        (Device.objects.filter(presence.connected()), ("lon", "lat", "lon", "lat")),
        (Area.objects.all(), View._fields),
    ):
        edges = zip(View._fields, (Min, Min, Max, Max), columns, strict=True)
        bounds = rows.aggregate(**{f"_{edge}": outermost(column) for edge, outermost, column in edges})
        if None not in bounds.values():
            return View(*bounds.values())
    return None
