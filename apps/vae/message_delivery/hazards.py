"""Our extensions for a delivery to an area: its shape, its progress, and a warning for an unknown name."""

from typing import Any
from urllib.parse import quote

from django.db.models import Count, Q

from apps.core.devices.models import Delivery, Receipt
from apps.core.devices.services.known_areas import is_known
from apps.core.geo import services as geo
from apps.core.geo.models import Area
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.sbi import areas

SHAPE = "delivery:"  # Begins the geoId of a geoArea that is no circle.


def geo_id_for(area: dict[str, Any]) -> str:
    """A circle needs no row. Call it in the transaction that stores the delivery."""
    circle = areas.as_circle(area)
    return circle.geo_id if circle else geo.add_unlisted(areas.outline(area), SHAPE)


def purge_shapes() -> int:
    shapes = Area.objects.filter(listed=False, geo_id__startswith=SHAPE)
    if not shapes.exists():
        return 0
    needed = Delivery.objects.filter(held=True, geo_id__startswith=SHAPE).values("geo_id")
    spent = list(shapes.exclude(geo_id__in=needed).values_list("geo_id", flat=True)[:BATCH])
    geo.delete_all_unlisted(spent)
    return len(spent)


def progress(delivery: Delivery) -> dict[str, int]:
    return Receipt.objects.filter(delivery=delivery).aggregate(
        acknowledged=Count("pk", filter=Q(refusal="")), refused=Count("pk", filter=~Q(refusal=""))
    )


def warning(geo_id: str) -> str:
    """The value of a Warning header (RFC 7234 section 5.5), if one is due."""
    if is_known(geo_id):
        return ""
    text = f"No area has the geoId {quote(geo_id, safe=':/,;=@')}, and no vehicle has subscribed to it"
    return f'299 - "{text}"'
