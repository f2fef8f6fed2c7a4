import html
import re

import pytest
from django.apps import apps
from django.contrib import admin
from django.contrib.auth.models import Group

from apps.console.roles import create_roles
from apps.core.clients.services import create_client
from apps.core.runtime.adminkit import list_url
from apps.vae.message_delivery.models import Subscription
from tests.support.parties import unique

OURS = [model for model in apps.get_models() if model.__module__.startswith("apps.")]


@pytest.mark.parametrize("model", OURS, ids=lambda model: model._meta.label)
@pytest.mark.any_mode
def test_every_model_has_a_page_with_search_filters_and_advice_while_empty(model):
    page = admin.site.get_model_admin(model)

    assert page.search_fields
    assert page.list_filter
    assert page.empty_hint


def test_every_list_search_filter_and_detail_page_opens(app, operator, callback, subscription, vehicle):
    callback.script(503)
    app.send(subscription, "x", groupId=operator.set_group(unique("group"), [vehicle.move(1, 2).ue_id]))
    vehicle.receive()
    callback.wait_for(1)

    for model in OURS:
        url = list_url(model)
        listing = operator.http.get(url)
        filters = set(re.findall(r'href="(\?(?!o=|p=)[^"]*)"', listing.text))
        one_of_each = {link.partition("=")[0]: url + html.unescape(link) for link in sorted(filters)}
        details = re.findall(rf'href="({url}[^"]+/change/)"', listing.text)[:2]
        for link in (
            f"{url}export/?q={vehicle.ue_id}",
            f"{url}?q=a%27%25",
            f"{url}?q={subscription}",
            *one_of_each.values(),
            *details,
        ):
            response = operator.http.get(link)
            assert (response.status_code, "e=1" in str(response.url.query)) == (200, False), link


def test_password_in_a_notif_uri_is_not_listed(app, operator, service, callback):
    uri = app.subscribe(service, callback.uri.replace("//", "//user:hunter2@"))

    listing = operator.http.get(list_url(Subscription), params={"q": service}).text

    assert "***@127.0.0.1" in listing
    assert "hunter2" not in listing + operator.read(f"message_delivery/subscription/{uri[-36:]}/change/")


def test_viewer_can_neither_revoke_nor_read_a_signing_secret(client, django_user_model):
    viewer = django_user_model.objects.create(username="viewer", is_staff=True)
    create_roles()
    viewer.groups.add(Group.objects.get(name="Viewer"))
    owner, _ = create_client("app", "app")
    subscription = Subscription.objects.create(client=owner, data={"notifUri": "http://127.0.0.1/"})
    client.force_login(viewer)

    client.post(
        list_url(Subscription), {"action": "revoke", "_selected_action": subscription.pk, "post": "yes"}
    )
    direct = client.post(f"{list_url(Subscription)}{subscription.pk}/revoke/", {"post": "yes"})

    assert (direct.status_code, Subscription.objects.get().state) == (403, "active")
    page = client.get(f"/admin/clients/client/{owner.pk}/change/").text
    assert owner.application.client_id in page
    assert owner.signing_secret not in page
