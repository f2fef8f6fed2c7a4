import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import shapely
from django.db import connection, transaction
from django.db.models import Exists, OuterRef, QuerySet, Subquery
from django.utils import timezone

from apps.core.geo import circles, quadkeys, uses
from apps.core.geo.importing.models import AreaName
from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex, Whereabouts
from apps.core.runtime.database import bulk
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes

BOUNDS = ("west", "south", "east", "north")
SHOWN = 50
BATCH = 500


@transaction.atomic
def save_areas(shapes: dict[str, shapely.Geometry], services: list[str] | None = None) -> int:
    """Returns how many are new. Without `services`, an existing area keeps its own."""
    before = Area.objects.count()
    shared = {"updated_at": timezone.now(), **({} if services is None else {"services": services})}
    updates = ", ".join(f"{column} = excluded.{column}" for column in ("wkb", *BOUNDS, *shared))
    # Without model instances, since SQLite's other writers wait for this transaction.
    as_json, names = connection.vendor == "postgresql", list(shapes)
    for start in range(0, len(names), BATCH):
        batch = [shapes[name] for name in names[start : start + BATCH]]
        columns = zip(
            names[start : start + BATCH], shapely.to_wkb(batch), shapely.bounds(batch).tolist(), strict=True
        )
        rows = [
            {"geo_id": name, "wkb": f"\\x{wkb.hex()}" if as_json else wkb, **shared}
            | dict(zip(BOUNDS, bounds, strict=True))
            for name, wkb, bounds in columns
        ]
        bulk.insert(Area, rows, f"ON CONFLICT (geo_id) DO UPDATE SET {updates}")
    changes.announce(Topic.AREAS, "")
    return Area.objects.count() - before


def load_areas(shapes: dict[str, shapely.Geometry], services: list[str] | None) -> str:
    """Saves a file's areas, and returns a summary."""
    new = save_areas(shapes, services)
    names = ", ".join(list(shapes)[:SHOWN]) + (", ..." if len(shapes) > SHOWN else "")
    return f"Areas loaded ({new} new, {len(shapes) - new} updated): {names or 'none'}"


@transaction.atomic
def delete_areas(areas: QuerySet[Area]) -> list[Any]:
    """Deletes the areas, and ends what cannot go on without them. Returns the rows that it ended."""
    ended = [row for use, rows in uses.of_areas(areas) if use.end for row in rows if use.end(row)]
    Area.objects.filter(pk__in=areas.values("pk")).delete()
    forget_names_of_deleted()
    changes.announce(Topic.AREAS, "")
    return ended


def forget_names_of_deleted() -> None:
    AreaName.objects.filter(~Exists(Area.objects.filter(geo_id=OuterRef("geo_id")))).delete()


def with_names(areas: QuerySet[Area]) -> QuerySet[Any]:
    """Adds `name`: what its file called each area, or None."""
    return areas.annotate(name=Subquery(AreaName.objects.filter(geo_id=OuterRef("geo_id")).values("name")))


def label(area: Any) -> str:
    """The geoId and name of an area that `with_names` has read."""
    return f"{area.geo_id} ({area.name})" if area.name and area.name != area.geo_id else area.geo_id


def _area(geo_id: str, shape: shapely.Geometry, **columns: Any) -> Area:
    return Area(geo_id=geo_id, wkb=shape.wkb, **dict(zip(BOUNDS, shape.bounds, strict=True)), **columns)


def add_unlisted(shape: shapely.Geometry, prefix: str = "shape:") -> str:
    """Returns a geoId that nobody can guess, and so nobody can subscribe to."""
    geo_id = prefix + secrets.token_hex(12)
    _area(geo_id, shape, listed=False).save()
    changes.announce(Topic.AREAS, geo_id)
    return geo_id


def delete_unlisted(geo_id: str) -> None:
    delete_all_unlisted([geo_id])


def delete_all_unlisted(geo_ids: list[str]) -> None:
    Area.objects.filter(geo_id__in=geo_ids).delete()
    changes.announce(Topic.AREAS, *geo_ids)


def _near(shape: shapely.Geometry) -> Iterator[Area]:
    west, south, east, north = shape.bounds
    return Area.objects.filter(
        listed=True, west__lt=east, east__gt=west, south__lt=north, north__gt=south
    ).iterator()


def overlapping(geo_id: str, service_id: str) -> list[str]:
    """The listed areas that name the service and share ground with this one."""
    shapes = [area.shape for area in Area.objects.filter(geo_id=geo_id)]
    return sorted(
        area.geo_id
        for shape in shapes
        for area in _near(shape)
        if service_id in area.services and (area.shape & shape).area
    )


def is_offered(geo_id: str, service_id: str) -> bool:
    """A tile or circle counts if areas that offer the service cover half, so borders leave no gap."""
    circle = circles.named(geo_id)
    if not (circle or quadkeys.is_tile(geo_id)):
        return any(
            area.offers(service_id)
            for area in Area.objects.filter(geo_id=geo_id, listed=True).only("services")
        )
    shape = circle.shape if circle else shapely.box(*quadkeys.bounds(geo_id))
    parts = [area.shape & shape for area in _near(shape) if area.offers(service_id)]
    return shapely.union_all(parts).area >= shape.area / 2


def named_services() -> set[str]:
    return {
        service_id for services in Area.objects.values_list("services", flat=True) for service_id in services
    }


def whereabouts_of(
    lat: float | None = None, lon: float | None = None, subscribed: Iterable[str] = ()
) -> Whereabouts:
    """For one device, where no index is at hand."""
    around = Area.objects.none()
    if lat is not None and lon is not None:
        around = Area.objects.filter(west__lte=lon, east__gte=lon, south__lte=lat, north__gte=lat)
    return AreaIndex(around).locate(lat, lon, subscribed)
