"""The sidebar, which also gives pages their titles. A page that no section names is under Internals."""

from functools import cache
from typing import Any

from django.apps import apps
from django.contrib import admin
from django.http import HttpRequest
from django.urls import reverse
from django.utils.text import capfirst

from apps.console import views
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import list_url

# Each page's title, URL name, icon and permissions.
_OVERVIEW = (
    ("Dashboard", "admin:index", "dashboard", ()),
    ("Map", "map", "map", views.MAP),
    ("Trace", "trace", "timeline", views.TRACE),
    ("API reference", "docs", "api", ()),
)
# Each page's title, model and icon. The sections that APIs declare come first.
SECTIONS = {
    "Fleet": [
        ("Devices", "devices.Device", "directions_car"),
        ("Groups", "devices.Group", "workspaces"),
        ("Areas", "geo.Area", "pentagon"),
    ],
    "Outbox": [
        ("Notifications", "outbox.Notification", "outbox"),
        ("Receivers", "outbox.Receiver", "webhook"),
        ("Remote systems", "outbox.Remote", "lan"),
    ],
    "Access": [
        ("Clients", "clients.Client", "key"),
        ("Tokens", "clients.Token", "confirmation_number"),
        ("Console users", "auth.User", "person"),
        ("Roles", "auth.Group", "badge"),
        ("Audit log", "admin.LogEntry", "history"),
    ],
}
_INTERNALS = "Internals"


def sidebar(request: HttpRequest) -> list[dict[str, Any]]:
    def items(pages: list[tuple[str, str, str]]) -> list[dict[str, str]]:
        return [
            {"title": title, "link": list_url(model), "icon": icon}
            for title, label, icon in pages
            if admin.site.get_model_admin(model := apps.get_model(label)).has_view_permission(request)
        ]

    overview = [
        {"title": title, "link": reverse(name), "icon": icon}
        for title, name, icon, permissions in _OVERVIEW
        if request.user.has_perms(permissions)
    ]
    return [
        {"items": overview},
        *(
            {"title": title, "items": items(pages), "collapsible": title == _INTERNALS}
            for title, pages in _sections().items()
        ),
    ]


def overview_title(url_name: str) -> str:
    """The title that the menu gives a page that is no list, or "" if it has no such page."""
    return next((title for title, name, *_ in _OVERVIEW if name == url_name), "")


def place_of(model_label: str) -> tuple[str, str]:
    """The section and the title that the menu gives a model's list."""
    places = (
        (section, title)
        for section, pages in _sections().items()
        for title, label, _ in pages
        if label == model_label
    )
    return next(places, (_INTERNALS, model_label))


@cache
def _sections() -> dict[str, list[tuple[str, str, str]]]:
    sections: dict[str, list[tuple[str, str, str]]] = {}
    for section, *page in declarations.values("menu"):
        sections.setdefault(section, []).append(tuple(page))
    for section, pages in SECTIONS.items():
        sections[section] = [*pages, *sections.pop(section, ())]
    named = {label for pages in sections.values() for _, label, _ in pages}
    sections[_INTERNALS] = sorted(
        (str(capfirst(model._meta.verbose_name_plural)), model._meta.label, "")
        for model in apps.get_models()
        if admin.site.is_registered(model) and model._meta.label not in named
    )
    return sections
