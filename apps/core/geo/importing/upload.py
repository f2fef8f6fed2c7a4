"""The console's form: the files and options of `vae importareas`, and a preview."""

import dataclasses
import re
from functools import partial
from typing import Any

import shapely
from django import forms
from django.conf import settings
from django.core.files.uploadedfile import UploadedFile
from shapely.geometry import mapping
from unfold.widgets import UnfoldAdminDecimalFieldWidget, UnfoldAdminTextInputWidget, UnfoldBooleanWidget

from apps.core.geo.importing import loading
from apps.core.geo.importing.job import ROAD_EVENT_BUFFER, AreaFileError, Job, Options
from apps.core.runtime.adminkit import FilesField, LinesField, UploadForm

MAX_SHAPES = 2000  # On the preview's map.
MAX_POINTS = 200_000
MAX_LINES = 200  # Of the preview's report.
MAX_TOLD = 10  # Lines of the report after loading, which travel in a cookie or the session.

text = partial(forms.CharField, required=False, widget=UnfoldAdminTextInputWidget)
switch = partial(forms.BooleanField, required=False, widget=UnfoldBooleanWidget)


class AreaUpload(UploadForm):
    """The areas load whole or not at all, and replace those with the same id. The map shows them first."""

    page_template = "admin/geo/upload.html"

    file = FilesField(
        help_text="GeoJSON, TopoJSON, Esri JSON, WZDx, GeoPackage, KML or KMZ. "
        "For a shapefile, a zip or all its files."
    )
    id_property = text(
        label="Id property", help_text="The property that names each area. Default: geoId, id, code or name."
    )
    geo_id = text(label="Single id", help_text="Or load the whole file as this one area.")
    id_prefix = text(label="Id prefix", help_text="Goes before each id.")
    buffer = forms.FloatField(
        label="Buffer",
        required=False,
        widget=UnfoldAdminDecimalFieldWidget,
        help_text=f"Metres to each side of lines and points. For WZDx, {ROAD_EVENT_BUFFER} by default.",
    )
    radius_property = text(
        label="Radius property", help_text="The property with each point's radius, or none. Default: radius."
    )
    layer = text(label="Layer", help_text="One table, shapefile or KML folder. Default: all.")
    crs = text(label="Coordinate system", help_text="Such as EPSG:25832. Default: what the file says.")
    encoding = text(label="Encoding", help_text="For text that is not Unicode, such as cp1252.")
    services = LinesField(required=False, help_text="One V2X service id on each line. None changes nothing.")
    merge = switch(label="Merge", help_text="Join features that have the same id.")
    fill_lines = switch(label="Fill lines", help_text="Load the ground inside closed lines.")
    swap_axes = switch(label="Swap axes", help_text="The file has the latitude or northing first.")
    allow_partial = switch(label="Allow partial", help_text="Load one page of a longer list.")
    strict = switch(label="Strict", help_text="Refuse the file, and neither repair nor skip a feature.")

    job: Job

    def read(self) -> None:
        from apps.core.geo.importing import reading, sources

        if self.cleaned_data["id_property"] and self.cleaned_data["geo_id"]:
            raise forms.ValidationError("Give an id property or a single id, not both.")
        given = {each.name: self.cleaned_data[each.name] for each in dataclasses.fields(Options)}
        options = Options(**{name: value for name, value in given.items() if value != ""})
        files = {file.name: partial(_content, file) for file in self.cleaned_data["file"]}
        try:
            self.job = reading.read(sources.given(files), options)
        except AreaFileError as error:
            raise forms.ValidationError(self._in_our_words(str(error))) from None

    def load(self) -> str:
        try:
            report = loading.load(self.job, self.cleaned_data["services"] or None)
        except AreaFileError as error:
            raise forms.ValidationError(self._in_our_words(str(error))) from None
        return "\n".join(self._shortened(report, MAX_TOLD))

    def preview(self) -> dict[str, Any]:
        try:
            report = loading.rehearse(self.job)
        except AreaFileError as error:
            raise forms.ValidationError(self._in_our_words(str(error))) from None
        return {
            "report": self._shortened(report, MAX_LINES),
            "map": _outlines(self.job.shapes) | {"tiles": settings.VAE_MAP_TILES},
            "credit": settings.VAE_MAP_CREDIT,
        }

    def _shortened(self, report: list[str], most: int) -> list[str]:
        rest = [f"And {len(report) - most:,} more lines. vae importareas prints them all."] * (
            len(report) > most
        )
        lines = (line if len(line) <= 400 else f"{line[:400]}..." for line in report[:most])
        return [*map(self._in_our_words, lines), *rest]

    def _in_our_words(self, message: str) -> str:
        """Messages name the command's flags."""

        def label(flag: re.Match[str]) -> str:
            field = self.fields.get("geo_id" if flag[1] == "id" else flag[1].replace("-", "_"))
            return f"the option “{field.label}”" if field else flag[0]

        return re.sub(r"(?<!\S)--([a-z-]+)(?: (?:METRES|TEXT|NAME)\b)?", label, message)


def _content(file: UploadedFile, limit: int) -> bytes:
    file.seek(0)
    return file.read(min(limit, file.size or 0))


def _outlines(shapes: dict[str, shapely.Geometry]) -> dict[str, Any]:
    """The largest first, so that smaller ones are drawn on top. Each is simplified in step with its size."""
    names = sorted(shapes, key=lambda name: -shapes[name].area)[:MAX_SHAPES]
    outlines = [shapes[name] for name in names]
    for detail in (2000, 200, 20):
        if shapely.get_num_coordinates(outlines).sum() > MAX_POINTS:
            outlines = [each.simplify(each.envelope.length / 4 / detail) for each in outlines]
    replaced = set(loading.stored(names))
    features = [
        {
            "type": "Feature",
            "geometry": mapping(outline),
            "properties": {"name": name, "replaces": name in replaced},
        }
        for name, outline in zip(names, outlines, strict=True)
    ]
    return {"features": features, "count": len(shapes)}
