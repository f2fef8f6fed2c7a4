"""The sidebar, by service. A page that no section names is under Internals."""

from typing import Any

from django.apps import apps
from django.contrib import admin
from django.http import HttpRequest
from django.urls import reverse
from django.utils.text import capfirst

from apps.console import views
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import list_url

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


def sidebar(request: HttpRequest) -> list[dict[str, Any]]:
    def items(pages: list[tuple[str, str, str]]) -> list[dict[str, str]]:
        return [
            {"title": title, "link": list_url(model), "icon": icon}
            for title, label, icon in pages
            if admin.site.get_model_admin(model := apps.get_model(label)).has_view_permission(request)
        ]

    overview = [
        {"title": title, "link": reverse(name), "icon": icon}
        for title, name, icon, permissions in (
            ("Dashboard", "admin:index", "dashboard", ()),
            ("Map", "map", "map", views.MAP),
            ("Trace", "trace", "timeline", views.TRACE),
            ("API reference", "docs", "api", ()),
        )
        if request.user.has_perms(permissions)
    ]
    sections: dict[str, list[tuple[str, str, str]]] = {}
    for section, *page in declarations.values("menu"):
        sections.setdefault(section, []).append(tuple(page))
    for section, pages in SECTIONS.items():
        sections[section] = [*pages, *sections.pop(section, ())]
    named = {label for pages in sections.values() for _, label, _ in pages}
    others = sorted(
        (str(capfirst(model._meta.verbose_name_plural)), model._meta.label, "")
        for model in apps.get_models()
        if admin.site.is_registered(model) and model._meta.label not in named
    )
    return [
        {"items": overview},
        *({"title": title, "items": items(pages)} for title, pages in sections.items()),
        {"title": "Internals", "items": items(others), "collapsible": True},
    ]
