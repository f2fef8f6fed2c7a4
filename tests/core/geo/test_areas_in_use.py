"""Deleting and replacing areas that deliveries and subscriptions name, and the areas' names."""

from datetime import timedelta

import pytest
import shapely
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.geo import services
from apps.core.geo.importing.models import AreaName
from apps.core.geo.models import Area
from apps.core.outbox.models import Notification
from apps.core.runtime.adminkit import list_url
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription
from tests.core.geo.files import box, collection, feature
from tests.support.parties import b64

pytestmark = pytest.mark.any_mode
SQUARE = shapely.box(0, 0, 1, 1)


@pytest.fixture
def admin_user(django_user_model):
    """Without a password, which is slow to hash."""
    return django_user_model.objects.create(username="admin", is_staff=True, is_superuser=True)


@pytest.fixture
def hazard(db):
    """Loads an area, and gives it a subscription and a delivery."""
    owner = create_client("Road works", "app")[0]

    def hazard(geo_id, text="Ice", **columns):
        services.save_areas({geo_id: SQUARE})
        subscription = Subscription.objects.create(
            client=owner,
            app_ser_id="as",
            service_id="37",
            geo_id=geo_id,
            data={"notifUri": "http://127.0.0.1/"},
        )
        frame = {"type": "downlink", "payload": b64(text)}
        columns |= {"address": f"geo:{geo_id}", "geo_id": geo_id}
        deliveries.hold(delivery := deliveries.draft(DownlinkMessageDelivery, subscription, frame, **columns))
        return delivery

    return hazard


def delete_url(geo_id):
    return f"{list_url(Area)}{Area.objects.get(geo_id=geo_id).pk}/delete/"


def coded(code, name):
    return feature(name, box(0, 0, 1, 1)) | {"properties": {"code": code, "nom": name}}


def test_confirmation_names_what_uses_the_area_and_changes_nothing(admin_client, hazard):
    hazard("north", "<b>Ice")
    hazard("north", "Fog", hold_until=timezone.now() - timedelta(seconds=1))
    hazard("south", "Snow")

    page = admin_client.get(delete_url("north")).text

    assert "Live deliveries: 1" in page
    assert "&lt;b&gt;Ice" in page
    assert "from Road works" in page
    assert "as, service 37 in north" in page
    assert [word for word in ("<b>Ice", "Fog", "Snow", "in south") if word in page] == []
    assert not Delivery.objects.exclude(ended_at=None).exists()


def test_confirmation_only_counts_what_the_user_may_not_see(client, django_user_model, hazard):
    hazard("north", "Black ice")
    user = django_user_model.objects.create(username="surveyor", is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename__in=["view_area", "delete_area"]))
    client.force_login(user)

    page = client.get(delete_url("north")).text

    assert "Live deliveries: 1" in page
    assert "Black ice" not in page


def test_delivery_ends_with_its_area_and_its_sender_is_told(admin_client, hazard):
    doomed, other = hazard("north"), hazard("south")

    page = admin_client.post(delete_url("north"), {"post": "yes"}, follow=True).text

    assert "1 live delivery was revoked" in page
    states = Delivery.objects.order_by("pk").values_list("pk", "end_reason", "held", "result")
    assert list(states) == [(doomed.pk, "revoked", False, "FAIL"), (other.pk, "", True, "")]
    assert Notification.objects.get().kind == "report"
    assert LogEntry.objects.filter(object_id=doomed.pk, change_message__contains="north was deleted").exists()
    assert {each.state for each in Subscription.objects.all()} == {"active"}


def test_deleting_the_areas_that_a_search_found_names_and_ends_their_deliveries(admin_client, hazard, load):
    load(collection(coded("A", "Upper town"), coded("B", "Lower town"), coded("C", "Harbour")))
    for geo_id in "ABC":
        hazard(geo_id)
    chosen = {"action": "delete_selected", "_selected_action": Area.objects.values_list("pk", flat=True)[::1]}

    page = admin_client.post(list_url(Area, q="town"), chosen).text
    admin_client.post(list_url(Area, q="town"), chosen | {"post": "yes"})

    assert "Live deliveries: 2" in page
    assert "A (Upper town)" in page
    for rows in (Area.objects, AreaName.objects, Delivery.objects.filter(held=True)):
        assert [each.geo_id for each in rows.all()] == ["C"]


def test_deleting_more_areas_takes_no_more_queries(db):
    def queries(count):
        services.save_areas({f"area-{number}": SQUARE for number in range(count)})
        with CaptureQueriesContext(connection) as captured:
            services.delete_areas(Area.objects.all())
        assert not Area.objects.exists()
        return len(captured)

    assert queries(2500) <= queries(2)


@pytest.mark.parametrize("flags", [(), ("--dry-run",)])
def test_import_names_what_goes_on_in_a_replaced_area(load, hazard, flags):
    delivery, other = hazard("north"), hazard("south")

    report = str(load(collection(feature("north", box(2, 2, 3, 3))), *flags))

    assert f"Live deliveries go on in the new shapes (1): {delivery.uid} in north" in report
    assert f"Subscriptions go on in the new shapes (1): {delivery.resource_id} in north" in report
    assert str(other.uid) not in report
    assert Delivery.objects.filter(held=True).count() == 2


def test_name_is_shown_and_found_when_ids_come_from_another_property(admin_client, load):
    load(collection(coded("FR-A", "<i>Sèvres"), coded("FR-B", "Meudon")), "--id-property", "code")

    found = admin_client.get(list_url(Area, q="Sèvres")).text
    shapes = admin_client.get("/admin/map/shapes.json", {"bbox": "-1,-1,2,2"}).json()["features"]

    assert ("FR-A" in found, "&lt;i&gt;Sèvres" in found, "FR-B" in found) == (True, True, False)
    assert {each["properties"]["name"] for each in shapes} == {"FR-A (<i>Sèvres)", "FR-B (Meudon)"}


def test_merged_area_has_each_name_once_until_it_is_loaded_again(load):
    load(collection(coded("X", "Sèvres"), coded("X", "Meudon"), coded("X", "Sèvres")), "--merge")
    assert AreaName.objects.get().name == "Sèvres, Meudon"

    load(collection(coded("X", "Hauts-de-Seine")))
    assert AreaName.objects.get().name == "Hauts-de-Seine"
