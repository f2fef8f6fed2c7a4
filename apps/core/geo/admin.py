from pathlib import PurePath

from django import forms
from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from unfold.widgets import UnfoldAdminTextInputWidget

from apps.core.geo import geojson, services
from apps.core.geo.models import Area
from apps.core.runtime.adminkit import LinesField, Page, UploadForm


class AreaForm(forms.ModelForm):
    services = LinesField(required=False, help_text="One V2X service id on each line. None means any.")


class AreaUpload(UploadForm):
    """A GeoJSON file in WGS 84. It loads whole or not at all, and replaces areas of the same name."""

    id_property = forms.CharField(
        label="Id property",
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="The property that names each area. Default: geoId, id, code or name.",
    )
    geo_id = forms.CharField(
        label="Single id",
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="Or load the whole file as this one area.",
    )
    services = LinesField(required=False, help_text="One V2X service id on each line. None changes nothing.")

    def load(self) -> str:
        file, id_property, geo_id = (self.cleaned_data[name] for name in ("file", "id_property", "geo_id"))
        if id_property and geo_id:
            raise forms.ValidationError("Give an id property or a single id, not both.")
        try:
            shapes = geojson.read_areas(
                file.read(geojson.MAX_FILE_SIZE + 1),
                id_property=id_property or None,
                geo_id=geo_id or None,
                fallback_id=PurePath(file.name).stem,
            )
        except geojson.AreaFileError as error:
            advice = str(error).replace("--id-property or --id", "an id property or a single id")
            raise forms.ValidationError(advice) from None
        return services.load_areas(shapes, self.cleaned_data["services"] or None)


@admin.register(Area)
class AreaAdmin(Page):
    upload_form = AreaUpload
    empty_hint = "Upload a GeoJSON file to name areas. Quadkeys such as qk:1202 work without any."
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
