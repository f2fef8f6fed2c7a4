"""Template filters that give pages the titles that the menu has for them."""

from typing import Any

from django import template
from django.db.models.options import Options
from django.urls import get_script_prefix, resolve

from apps.console.navigation import overview_title, place_of

register = template.Library()
register.filter(overview_title)


@register.filter
def menu_title(opts: Options) -> str:
    return place_of(opts.label)[1]


@register.filter
def in_a_sentence(title: str) -> str:
    """Lowers the first letter, unless the first word is a name such as V2V or QoS."""
    return title[0].lower() + title[1:] if title.split()[0][1:].islower() else title


@register.filter
def as_in_menu(parts: list[dict[str, Any]], url_name: str) -> list[dict[str, Any]]:
    """Replaces the app and the model in the theme's breadcrumbs with the menu's section and title."""
    if title := overview_title(url_name):
        return [{"title": title}]
    if len(parts) < 2 or "link" not in parts[1]:
        return parts
    list_view: Any = resolve("/" + str(parts[1]["link"]).removeprefix(get_script_prefix())).func
    section, title = place_of(list_view.model_admin.opts.label)
    return [{"title": section}, parts[1] | {"title": title}, *parts[2:]]
