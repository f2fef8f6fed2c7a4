from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from apps.core.geo import services
from apps.core.geo.importing.models import AreaName
from apps.core.geo.importing.upload import AreaUpload
from apps.core.geo.models import Area
from apps.core.runtime.adminkit import LinesField, Page, ReadOnlyPage


class AreaForm(forms.ModelForm):
    services = LinesField(required=False, help_text="One V2X service id on each line. None means any.")


@admin.register(Area)
class AreaAdmin(Page):
    upload_form = AreaUpload
    empty_hint = "Upload a map file to name areas. Quadkeys such as qk:1202 work without any."
    form = AreaForm
    list_display = ["geo_id", "offered", "extent", "updated_at"]
    list_filter = ["updated_at"]
    search_fields = ["geo_id"]
    ordering = ["geo_id"]
    fields = ["geo_id", "services", "extent", "updated_at"]
    readonly_fields = ["geo_id", "extent", "updated_at"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Area]:
        return super().get_queryset(request).filter(listed=True).defer("wkb")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False  # Shapes come from files.

    def delete_model(self, request: HttpRequest, obj: Area) -> None:
        services.delete_areas(Area.objects.filter(pk=obj.pk))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Area]) -> None:
        services.delete_areas(queryset)

    @admin.display(description="services")
    def offered(self, area: Area) -> str:
        return ", ".join(area.services) or "any"

    def extent(self, area: Area) -> str:
        return f"lat {area.south:.3f} to {area.north:.3f}, lon {area.west:.3f} to {area.east:.3f}"


@admin.register(AreaName)
class AreaNameAdmin(ReadOnlyPage):
    empty_hint = "When a file numbers its areas, their names are kept here, to guard them from other files."
    list_display = ["geo_id", "name", "loaded_at"]
    list_filter = ["loaded_at"]
    search_fields = ["geo_id", "name"]
