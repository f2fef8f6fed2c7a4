"""The console's own pages. Each needs the right to see the rows that it is made from."""

from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string
from django.template.response import TemplateResponse
from django.templatetags.static import static

from apps.console import dashboard, maps
from apps.console.security import needs
from apps.console.trace.search import NEWEST, search
from apps.core.devices.models import Device
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import list_url
from apps.core.sbi.responses import json_response

DASHBOARD = ("console.view_sample", "outbox.view_receiver", "outbox.view_remote")
MAP = ("devices.view_device", "geo.view_area", *(layer.permission for layer in maps.layers()))
TRACE = (
    "devices.view_delivery",
    "outbox.view_notification",
    "admin.view_logentry",
    *declarations.values("trace_permissions"),
)


def _page(request: HttpRequest, template: str, **context: Any) -> HttpResponse:
    return TemplateResponse(request, template, admin.site.each_context(request) | context)


def index_context(request: HttpRequest, context: dict[str, Any]) -> dict[str, Any]:
    if not request.user.has_perms(DASHBOARD):
        return context
    own = {"title": "Dashboard", "charts": dashboard.charts(), "windows": dashboard.WINDOWS}
    return context | own | dashboard.panels()


@needs(DASHBOARD)
def figures(request: HttpRequest) -> HttpResponse:
    panels = dashboard.panels()
    window = dashboard.WINDOWS.get(request.GET.get("window", ""), min(dashboard.WINDOWS.values()))
    parts = {name: render_to_string(f"console/{name}.html", panels) for name in panels}
    return json_response({"parts": parts, "series": dashboard.series(window)})


@needs(MAP)
def live_map(request: HttpRequest) -> HttpResponse:
    pk = request.GET.get("device", "")
    focus = Device.objects.filter(pk=int(pk[:18]) if pk.isdecimal() else 0, lat__isnull=False)
    own = [layer for layer in maps.own_layers() if request.user.has_perm(layer.permission)]
    options = {
        "tiles": settings.VAE_MAP_TILES,
        "view": list(maps.first_view(layer.first_view(request) for layer in own) or ()),
        "focus": focus.values_list("pk", "ue_id", "lat", "lon").first(),
        "devices": list_url(Device),
        "layers": [{"noun": layer.noun, "colour": layer.colour} for layer in maps.layers()],
        "scripts": [static(layer.script) for layer in own],
    }
    context = {"controls": [layer.controls(request) for layer in own], "credit": settings.VAE_MAP_CREDIT}
    return _page(request, "console/map.html", title="Map", options=options, **context)


@needs(MAP)
def map_layer(request: HttpRequest, layer: Callable[[maps.View], dict[str, Any]]) -> HttpResponse:
    return maps.answer(request, layer)


@needs(TRACE)
def trace(request: HttpRequest) -> HttpResponse:
    term = request.GET.get("q", "").replace("\0", "").strip()
    stories = search(term) if term else []
    title = "Where did my message go?"
    return _page(request, "console/trace.html", title=title, term=term, stories=stories, newest=NEWEST)
