"""What the map shows within a view."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import shapely
from django.db.models import Case, F, Max, Min, Q, QuerySet, When
from django.http import HttpRequest, HttpResponse, HttpResponseBadRequest
from django.urls import URLPattern
from shapely import affinity
from shapely.geometry import mapping

from apps.core.devices.models import AreaWatch, Device
from apps.core.devices.services import presence
from apps.core.geo import services as geo
from apps.core.geo.models import Area
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import page_url
from apps.core.runtime.adminkit.display import age
from apps.core.sbi.models import Resource
from apps.core.sbi.responses import json_response

MAX_VEHICLES = 20_000
MAX_SHAPES = 1000
DETAIL = 2000  # Outlines are simplified to this fraction of the view's width.


class View(NamedTuple):
    """Its longitudes run on past the antimeridian, as the browser's map does."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def read(cls, text: str) -> "View":
        numbers = [float(part) for part in text.split(",")]
        if len(numbers) != 4 or not all(abs(number) < 1e300 for number in numbers):
            raise ValueError(text)
        return cls(*numbers)

    def shift(self, west: float, south: float, east: float, north: float) -> float | None:
        """The degrees eastward that bring this box into the view, or None if it is not in it."""
        if south > self.north or north < self.south:
            return None
        least, most = math.ceil((self.west - east) / 360), math.floor((self.east - west) / 360)
        return 360 * min(max(least, 0), most) if least <= most else None

    def overlaps(self, west: str, south: str, east: str, north: str) -> Q:
        """Selects the rows in view, by the names of the columns that bound them."""
        start = (self.west + 180) % 360 - 180 if abs(self.west) > 180 else self.west
        end = self.east + (start - self.west)
        along = Q((f"{west}__lte", end), (f"{east}__gte", start))
        if end > 180:
            along |= Q((f"{west}__lte", end - 360))
        return along & Q((f"{south}__lte", self.north), (f"{north}__gte", self.south))

    def outline(self, shape: shapely.Geometry) -> shapely.Geometry:
        """With no more detail than can be seen, and in one piece where the antimeridian has cut it."""
        shape = shapely.simplify(shape, min(max(self.east - self.west, 0), 360) / DETAIL)
        if self.west >= -180 and self.east <= 180:
            return shape
        parts = shapely.get_parts(shape)
        shifts = [self.shift(*part.bounds) or 0 for part in parts]
        moved = [affinity.translate(part, shift) for part, shift in zip(parts, shifts, strict=True)]
        return shapely.union_all(moved) if any(shifts) else shape


WORLD = View(-180, -90, 180, 90)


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


class OwnLayer(NamedTuple):
    """A layer that an API draws itself. A user without its permission gets the map without it."""

    name: str  # Its `urls` are served under /admin/map/NAME/.
    permission: str
    urls: Sequence[URLPattern]  # Each view checks its own permissions, with `security.needs`.
    script: str  # A static module. map.js calls its default export.
    controls: Callable[[HttpRequest], str]  # HTML, which lies over the map.
    first_view: Callable[[HttpRequest], View | None]  # For a map without vehicles.


def layers() -> list[MapLayer]:
    return [layer for layer in declarations.listed("map_layers") if isinstance(layer, MapLayer)]


def own_layers() -> list[OwnLayer]:
    return [layer for layer in declarations.listed("map_layers") if isinstance(layer, OwnLayer)]


def answer(request: HttpRequest, layer: Callable[[View], dict[str, Any]]) -> HttpResponse:
    try:
        view = View.read(request.GET.get("bbox", ""))
    except ValueError:
        return HttpResponseBadRequest("bbox must be west,south,east,north.")
    return json_response(layer(view))


def vehicles(view: View) -> dict[str, Any]:
    """`details` has each one's heading, whether its position is fresh, and the age of that."""
    inside = view.overlaps("lon", "lat", "lon", "lat")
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
    near = Area.objects.filter(view.overlaps(*View._fields))
    size = (F("east") - F("west")) * (F("north") - F("south"))
    ids = list(near.order_by("listed", size.desc()).values_list("pk", flat=True)[: MAX_SHAPES + 1])
    areas = list(geo.with_names(Area.objects.filter(pk__in=ids[:MAX_SHAPES])).order_by(size.desc()))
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
            outline = view.outline(area.shape)
            properties = {
                "name": str(owner) if layer else geo.label(area),
                "url": page_url(type(owner), owner.pk),
            }
            properties |= {"layer": layer.noun, "colour": layer.colour} if layer else {}
            features.append({"type": "Feature", "geometry": mapping(outline), "properties": properties})
    return {"type": "FeatureCollection", "features": features, "more": len(ids) > MAX_SHAPES}


def first_view(otherwise: Iterable[View | None] = ()) -> View | None:
    """Around the vehicles. Without any, the first of `otherwise`, or around the areas."""
    return (
        _around_vehicles()
        or next(filter(None, otherwise), None)
        or _around(Area.objects.all(), *View._fields)
    )


def _around_vehicles() -> View | None:
    """Across the antimeridian, if that is the narrower view."""
    placed = Device.objects.filter(presence.connected()).annotate(
        eastward=Case(When(lon__lt=0, then=F("lon") + 360), default=F("lon"))
    )
    view = _around(placed, "lon", "lat", "lon", "lat")
    if (
        view
        and view.east - view.west > 180
        and (other := _around(placed, "eastward", "lat", "eastward", "lat"))
    ):
        return min(view, other, key=lambda each: each.east - each.west)
    return view


def _around(rows: QuerySet[Any], *columns: str) -> View | None:
    edges = zip(View._fields, (Min, Min, Max, Max), columns, strict=True)
    bounds = rows.aggregate(**{f"_{edge}": outermost(column) for edge, outermost, column in edges})
    return None if None in bounds.values() else View(*bounds.values())
