from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.admin.models import CHANGE, LogEntry
from django.db import transaction
from django.db.models import QuerySet
from django.http import HttpRequest

from apps.core.geo import services, uses
from apps.core.geo.importing.models import AreaName
from apps.core.geo.importing.upload import AreaUpload
from apps.core.geo.models import Area
from apps.core.runtime.adminkit import LinesField, Page, ReadOnlyPage, page_url

_SHOWN = 20


class AreaForm(forms.ModelForm):
    services = LinesField(required=False, help_text="One V2X service id on each line. None means any.")


@admin.register(Area)
class AreaAdmin(Page):
    upload_form = AreaUpload
    empty_hint = "Upload a map file to name areas. Quadkeys such as qk:1202 work without any."
    form = AreaForm
    list_display = ["geo_id", "name", "offered", "extent", "updated_at"]
    list_filter = ["updated_at"]
    search_fields = ["geo_id", "name"]
    search_help_text = "geoId or name"
    ordering = ["geo_id"]
    fields = ["geo_id", "name", "services", "extent", "updated_at"]
    readonly_fields = ["geo_id", "name", "extent", "updated_at"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Area]:
        return services.with_names(super().get_queryset(request).filter(listed=True).defer("wkb"))

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False  # Shapes come from files.

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Gives the confirmation the first few areas and their uses, in place of a list of every row."""
        areas = objs if isinstance(objs, QuerySet) else self.get_queryset(request).filter(pk=objs[0].pk)
        count = areas.count()
        summary = {
            "count": count,
            "shown": [services.label(area) for area in areas[:_SHOWN]],
            "more": max(count - _SHOWN, 0),
            "uses": [self._use(request, use, rows) for use, rows in uses.of_areas(areas) if rows.exists()],
        }
        return [summary], {self.opts.verbose_name_plural: count}, set(), []

    def _use(self, request: HttpRequest, use: uses.AreaUse, rows: QuerySet[Any]) -> dict[str, Any]:
        """Counts all rows, and names those that the user may see."""
        shown = [
            (use.describe(row), page_url(type(row), row.pk))
            for row in (each.specific() for each in rows[:_SHOWN])
            if request.user.has_perm(f"{row._meta.app_label}.view_{row._meta.model_name}")
        ]
        count = rows.count()
        return {"kind": use, "count": count, "shown": shown, "more": count - len(shown)}

    def delete_model(self, request: HttpRequest, obj: Area) -> None:
        self.delete_queryset(request, Area.objects.filter(pk=obj.pk))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Area]) -> None:
        with transaction.atomic():
            ended = services.delete_areas(queryset)
            for row in ended:
                note = f"Revoke: its area {row.geo_id} was deleted"
                LogEntry.objects.log_actions(request.user.pk, [row.specific()], CHANGE, note)  # type: ignore[arg-type]
        if ended:
            what = "1 live delivery was" if len(ended) == 1 else f"{len(ended):,} live deliveries were"
            self.message_user(request, f"{what} revoked.", "warning")

    def name(self, area: Any) -> str | None:
        return area.name

    @admin.display(description="services")
    def offered(self, area: Area) -> str:
        return ", ".join(area.services) or "any"

    def extent(self, area: Area) -> str:
        return f"lat {area.south:.3f} to {area.north:.3f}, lon {area.west:.3f} to {area.east:.3f}"


@admin.register(AreaName)
class AreaNameAdmin(ReadOnlyPage):
    empty_hint = "When a file has names beside its areas' ids, they are kept here."
    list_display = ["geo_id", "name", "loaded_at"]
    list_filter = ["loaded_at"]
    search_fields = ["geo_id", "name"]
