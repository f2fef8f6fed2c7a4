"""Counts and filters whose cost does not grow with the table."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from django.contrib import admin
from django.core.paginator import Paginator
from django.db import models
from django.db.models import Func, Q, QuerySet, Subquery, Value
from django.http import HttpRequest

COUNT_AHEAD = 1000  # Rows that are counted beyond the page shown.
RECENT_ROWS = 2000
MAX_CHOICES = 50


class AtLeast(int):
    """A count that was cut short."""

    def __str__(self) -> str:
        return f"{int(self):,}+"


def counted(rows: QuerySet[Any], limit: int) -> int:
    count = rows.order_by().values("pk")[: limit + 1].count()
    return AtLeast(limit) if count > limit else count


def count_of(rows: QuerySet[Any]) -> Subquery:
    """A column that is counted only for the rows that a page shows."""
    return Subquery(rows.order_by().annotate(count=Func(Value(1), function="COUNT")).values("count"))


class NearPaginator(Paginator):
    """Knows only the pages near the present one."""

    object_list: QuerySet[Any]

    def __init__(self, rows: QuerySet[Any], per_page: int, page: int) -> None:
        super().__init__(rows, per_page)
        self.limit = max(page - 1, 0) * per_page + COUNT_AHEAD

    @cached_property
    def count(self) -> int:
        return counted(self.object_list, self.limit)


def choice_filter(name: str, **choices: Callable[[], Q]) -> type[admin.SimpleListFilter]:
    """A list filter for a state that is worked out and not stored."""

    class Filter(admin.SimpleListFilter):
        title = parameter_name = name

        def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
            return [(choice, choice.capitalize()) for choice in choices]

        def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
            condition = choices.get(self.value() or "")
            return queryset.filter(condition()) if condition else queryset

    return Filter


class RecentValuesFilter(admin.AllValuesFieldListFilter):
    """Offers the values of the newest rows. Any other still works in the URL."""

    def __init__(self, field: Any, request: Any, params: Any, model: Any, page: Any, field_path: str) -> None:
        super().__init__(field, request, params, model, page, field_path)
        recent = page.get_queryset(request).values_list(field_path, flat=True)[:RECENT_ROWS]
        values = list(dict.fromkeys(str(value) for value in recent if value not in (None, "")))
        self.lookup_choices = sorted({*values[:MAX_CHOICES], *(self.lookup_val or ())})  # type: ignore[assignment]


class NewestRelatedFilter(admin.RelatedFieldListFilter):
    def field_choices(self, field: Any, request: HttpRequest, model_admin: Any) -> list[tuple[Any, Any]]:
        rows = field.related_model.objects.complex_filter(field.get_limit_choices_to()).order_by("-pk")
        chosen = [pk for pk in self.lookup_val or () if pk.isdecimal()]
        offered = {row.pk: str(row) for row in (*rows[:MAX_CHOICES], *rows.filter(pk__in=chosen))}
        return sorted(offered.items(), key=lambda choice: choice[1])

    def has_output(self) -> bool:
        return True  # Otherwise Django ignores the filter in a link while there is only one choice.


admin.FieldListFilter.register(
    lambda field: isinstance(field, models.TextField | models.IntegerField) and not field.choices,
    RecentValuesFilter,
    take_priority=True,
)
admin.FieldListFilter.register(
    lambda field: isinstance(field, models.ForeignKey), NewestRelatedFilter, take_priority=True
)
