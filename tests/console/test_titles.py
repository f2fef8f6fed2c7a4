import html
import re

import pytest
from django.contrib.auth.models import Group

from apps.console.navigation import sidebar
from apps.core.runtime.adminkit import page_url


def titles(page):
    """The browser tab's title, and the parts of the heading."""
    tab = (
        html.unescape(re.search("<title>(.*?)</title>", page, re.S)[1]).strip().removesuffix(" | VAE server")
    )
    return tab, [
        html.unescape(part) for part in re.findall('<a class="truncate vae-crumb"[^>]*>(.*?)</a>', page)
    ]


def test_every_menu_entry_opens_a_page_with_its_title(admin_client, admin_user, rf):
    request = rf.get("/")
    request.user = admin_user
    entries = [(section.get("title"), item) for section in sidebar(request) for item in section["items"]]

    assert len({item["title"] for _, item in entries}) == len(entries) > 30
    for section, item in entries:
        heading = [] if item["link"] == "/docs/" else [*filter(None, [section]), item["title"]]
        assert titles(admin_client.get(item["link"]).text) == (item["title"], heading)


@pytest.mark.django_db
def test_page_of_a_row_is_under_the_title_of_its_list(admin_client):
    role = Group.objects.create(name="night shift")

    page = admin_client.get(page_url(Group, role.pk)).text

    assert titles(page) == ("night shift | Roles", ["Access", "Roles", "night shift"])


def test_roles_are_not_called_groups(admin_client):
    listing, form = (admin_client.get(f"/admin/auth/group/{path}").text for path in ("", "add/"))

    assert 'title="Add role"' in listing
    assert "Add group" not in listing + form
