"""What the pages of clients, identities, devices and groups say and refuse."""

import html
import re

import pytest

from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client, set_enabled
from apps.core.devices.models import Device, Group, Member, Owner
from apps.core.devices.services import owners, registry
from apps.core.outbox.models import Remote
from apps.core.runtime.adminkit import list_url, page_url
from apps.vae.message_delivery.models import Subscription
from tests.core.devices.test_device_pages import stored, upload

pytestmark = pytest.mark.django_db


def text(response):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", response.text)).split())


def assign(admin_client, client, *devices):
    form = {"action": "assign", "post": "yes", "client": client.pk}
    return text(admin_client.post(list_url(Device), form | {"_selected_action": [d.pk for d in devices]}))


def test_assignment_that_the_client_could_not_use_is_refused_whole(admin_client):
    buses, _ = create_client("buses", "device", ["bus-*"])
    bus, car, bound = (Device.objects.create(ue_id=ue_id) for ue_id in ("bus-1", "car-1", "bus-2"))
    registry.bind({"bus-2": Remote.objects.create(name="sms", kind="l3g", api_root="http://127.0.0.1:1")})

    assert "The identities of buses (bus-*) exclude car-1." in assign(admin_client, buses, bus, car)
    assert "bound to a gateway: bus-2. Nothing was assigned." in assign(admin_client, buses, bus, bound)
    assert not Owner.objects.exists()


def test_assignment_ends_when_its_client_may_no_longer_use_the_identity():
    chosen, first, named = (
        create_client(n, "device", ids)[0] for n, ids in zip("abc", ([], [], ["car"]), strict=True)
    )
    owners.assign("car", chosen)

    def takes(client):
        return owners.claim([owners.Claim(of_client(client), "car")]) == [None]

    assert not takes(named)
    set_enabled(chosen, False)
    assert (takes(first), takes(named)) == (True, True)


@pytest.mark.parametrize(
    ("change", "warns"),
    [
        ({"role": "device"}, True),
        ({"ids": "as-2"}, True),
        ({"services": "36"}, True),
        ({"ids": "as-1\nas-2"}, False),
        ({"ids": ""}, False),
    ],
)
def test_client_that_loses_a_right_is_shown_with_what_goes_on(admin_client, change, warns):
    app, _ = create_client("<b>app", "app", ["as-1"])
    subscription = Subscription.objects.create(client=app)
    form = {"name": app.name, "role": "app", "ids": "as-1"} | change

    page = admin_client.post(page_url(type(app), app.pk), form, follow=True)

    assert page.redirect_chain
    assert ("What <b>app made under its earlier rights goes on (live resources: 1)" in text(page)) == warns
    if warns:
        link = html.unescape(re.search(r'href="([^"]+)">revoke its resources', page.text)[1])
        assert [row.pk for row in admin_client.get(link).context["cl"].result_list] == [subscription.pk]


def test_group_offers_no_fleet_but_the_one_that_it_has(admin_client):
    app, fleet, earlier = (
        create_client(*each)[0] for each in (("a", "app"), ("f", "device"), ("e", "device"))
    )
    group = Group.objects.create(group_id="old", client=earlier)

    def offered(url):
        return list(admin_client.get(url).context["adminform"].form.fields["client"].queryset)

    assert offered(f"{list_url(Group)}add/") == [app]
    assert offered(page_url(Group, group.pk)) == [app, earlier]
    admin_client.post(f"{list_url(Group)}add/", {"group_id": "new", "client": fleet.pk})
    assert Group.objects.count() == 1


def test_device_page_leads_to_its_groups(admin_client):
    upload(admin_client, b"ueId,groups\na,<i>north;water\nb,south\n")

    page = admin_client.get(page_url(Device, Device.objects.get(ue_id="a").pk))

    assert "<i>north , water" in text(page)
    assert page_url(Group, Group.objects.get(group_id="water").pk) in page.text
    assert "south" not in text(page)


def test_devices_are_found_by_a_number_as_people_type_it(admin_client):
    Device.objects.create(ue_id="meter", msisdn="447700900123", external_id="m@iot.example")
    Device.objects.create(ue_id="pump-900124", msisdn="12025550143")

    def found(term, **filters):
        rows = admin_client.get(list_url(Device), {"q": term, **filters}).context["cl"].result_list
        return [device.ue_id for device in rows]

    british = "+44 7700 900123", "07700 900123", "0044 (0)7700-900123", "tel:+447700900123", "900123", "m@iot"
    assert [found(term) for term in british] == [["meter"]] * len(british)
    assert found("(202) 555-0143") == found("1-202-555-0143") == found("900124") == ["pump-900124"]
    assert found("+49 7700 900123") == found("00000") == found("07700 900123", presence="online") == []


def test_preview_shows_each_change_and_stores_nothing(admin_client):
    upload(admin_client, b"ueId,msisdn,triggerPort,groups\na,447700900123,0,north\nb,447700900124,,\nc,,,\n")
    before, file = stored(), b"ueId,msisdn,triggerPort,groups,note\na,,,north\nb,447700900123,,north\nc\nd\n"

    page = text(upload(admin_client, file, preview=""))

    assert stored() == before
    for line in (
        "1 new, 2 changed, 1 with the same values.",
        "Empty cells will erase the MSISDN of a.",
        "a triggerPort 0 erased b MSISDN +447700900124 +447700900123",
        "New devices: d Groups that gain members: north (+1) Columns ignored: note",
    ):
        assert line in page
    upload(admin_client, file)
    assert "Empty cells erased the MSISDN of a." in text(admin_client.get(list_url(Device)))
    assert (Device.objects.get(ue_id="a").msisdn, Member.objects.count()) == ("", 2)


def test_preview_finds_the_faults_that_loading_would(admin_client):
    Device.objects.create(ue_id="a", msisdn="447700900123")

    assert "a has the MSISDN" in text(upload(admin_client, b"ueId,msisdn\nb,447700900123\n", preview=""))
    assert "names the gateway" in text(upload(admin_client, b"ueId,gateway\nb,none\n", preview=""))
