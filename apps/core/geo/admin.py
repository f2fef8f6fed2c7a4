from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from apps.core.geo import services
from apps.core.geo.models import Area
from apps.core.runtime.adminkit import LinesField, Page


class AreaForm(forms.ModelForm):
    services = LinesField(required=False, help_text="One V2X service id on each line. None means any.")


@admin.register(Area)
class AreaAdmin(Page):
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
        return False  # Shapes come from `vae importareas`.

    def delete_model(self, request: HttpRequest, obj: Area) -> None:
        services.delete_areas(Area.objects.filter(pk=obj.pk))

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Area]) -> None:
        services.delete_areas(queryset)

    @admin.display(description="services")
    def offered(self, area: Area) -> str:
        return ", ".join(area.services) or "any"

    def extent(self, area: Area) -> str:
        return f"lat {area.south:.3f} to {area.north:.3f}, lon {area.west:.3f} to {area.east:.3f}"
