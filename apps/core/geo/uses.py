"""What depends on a loaded area, as the apps declare it in `area_uses`."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from django.db.models import QuerySet

from apps.core.geo.models import Area
from apps.core.runtime import declarations


class AreaUse(NamedTuple):
    """A kind of row that names an area in its column `geo_id`."""

    title: str
    rows: Callable[[], QuerySet[Any]]  # Those that live now.
    on_delete: str  # Tells the operator what becomes of them.
    describe: Callable[[Any], str] = str
    end: Callable[[Any], bool] | None = None  # Ends one with its area. False if it had ended already.


def of_areas(areas: QuerySet[Area]) -> Iterator[tuple[AreaUse, QuerySet[Any]]]:
    """Yields each kind of use with its rows, in one query however many the areas are."""
    for use in declarations.listed("area_uses"):
        yield use, use.rows().filter(geo_id__in=areas.values("geo_id")).order_by("pk")


def of_ids(geo_ids: Collection[str]) -> Iterator[tuple[AreaUse, list[tuple[str, Any]]]]:
    """Yields each kind of use with its rows' geoIds and keys, for more ids than a query can take."""
    wanted = set(geo_ids)
    for use, rows in of_areas(Area.objects.filter(listed=True)) if wanted else ():
        if found := [row for row in rows.values_list("geo_id", "pk") if row[0] in wanted]:
            yield use, found
