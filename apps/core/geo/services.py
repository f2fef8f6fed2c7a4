from collections.abc import Iterable

import shapely
from django.db import transaction
from django.db.models import QuerySet

from apps.core.geo import quadkeys
from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex, Whereabouts
from apps.core.runtime import changes
from apps.core.runtime.models import Topic

BOUNDS = ("west", "south", "east", "north")


@transaction.atomic
def save_areas(shapes: dict[str, shapely.Geometry], services: list[str] | None = None) -> int:
    """Returns how many are new. Without `services`, an existing area keeps its own."""
    before = Area.objects.count()
    Area.objects.bulk_create(
        [
            Area(
                geo_id=name,
                wkb=shape.wkb,
                services=services or [],
                **dict(zip(BOUNDS, shape.bounds, strict=True)),
            )
            for name, shape in shapes.items()
        ],
        batch_size=200,
        update_conflicts=True,
        unique_fields=["geo_id"],
        update_fields=["wkb", *BOUNDS, "updated_at", *([] if services is None else ["services"])],
    )
    changes.announce(Topic.AREAS, "")
    return Area.objects.count() - before


@transaction.atomic
def delete_areas(areas: QuerySet[Area]) -> None:
    areas.delete()
    changes.announce(Topic.AREAS, "")


def is_offered(geo_id: str, service_id: str) -> bool:
    """A tile counts if areas that offer the service cover half of it, so a border leaves none unserved."""
    if not quadkeys.is_tile(geo_id):
        return any(area.offers(service_id) for area in Area.objects.filter(geo_id=geo_id).only("services"))
    west, south, east, north = quadkeys.bounds(geo_id)
    tile = shapely.box(west, south, east, north)
    near = Area.objects.filter(west__lt=east, east__gt=west, south__lt=north, north__gt=south)
    parts = [shapely.from_wkb(bytes(area.wkb)) & tile for area in near.iterator() if area.offers(service_id)]
    return shapely.union_all(parts).area >= tile.area / 2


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
