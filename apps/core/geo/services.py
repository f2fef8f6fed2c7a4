import shapely
from django.db import transaction
from django.db.models import QuerySet

from apps.core.geo.models import Area
from apps.core.runtime import changes
from apps.core.runtime.models import Topic


@transaction.atomic
def save_areas(shapes: dict[str, shapely.Geometry], services: list[str] | None = None) -> int:
    """Returns how many are new. Without `services`, an existing area keeps its own."""
    before = Area.objects.count()
    Area.objects.bulk_create(
        [Area(geo_id=name, wkb=shape.wkb, services=services or []) for name, shape in shapes.items()],
        batch_size=200,
        update_conflicts=True,
        unique_fields=["geo_id"],
        update_fields=["wkb", "updated_at", *([] if services is None else ["services"])],
    )
    changes.announce(Topic.AREAS, "")
    return Area.objects.count() - before


@transaction.atomic
def delete_areas(areas: QuerySet[Area]) -> None:
    areas.delete()
    changes.announce(Topic.AREAS, "")
