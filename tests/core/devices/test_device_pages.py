"""The console's form, upload and export of devices."""

import csv
import io

import pytest
from django.contrib.auth.models import Permission
from django.db import transaction
from hypothesis import HealthCheck, example, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from apps.core.devices.models import CONTACT, Device, Group, Member
from apps.core.outbox.models import Remote
from apps.core.runtime.adminkit import list_url
from tests.core.devices.test_workbooks import HEADER, workbook


def upload(client, content, **fields):
    file = io.BytesIO(content)
    file.name = "devices"
    return client.post(f"{list_url(Device)}upload/", {"file": file, **fields})


def export(client):
    return client.get(f"{list_url(Device)}export/").getvalue()


def stored():
    members = Member.objects.values_list("group__group_id", "ue_id")
    return set(Device.objects.values_list("ue_id", "gateway", *CONTACT)), set(members)


def test_form_reads_a_number_as_the_import_does(admin_client, settings):
    def add(ue_id, msisdn, **fields):
        return admin_client.post(f"{list_url(Device)}add/", {"ue_id": ue_id, "msisdn": msisdn, **fields}).text

    assert "enter its region" in add("a", "(202) 555-0143")
    assert "not a region code" in add("a", "07700 900123", region="UK")
    assert "+14795550143, or +4795550143" in add("a", "4795550143", region="US")
    settings.VAE_PHONE_REGION = "GB"
    add("a", "(202) 555-0143", region="us"), add("b", "07700 900123"), add("c", "447700900101.0")

    assert "Another device has this MSISDN" in add("d", "+44 07700 900123")
    assert dict(Device.objects.values_list("ue_id", "msisdn")) == {
        "a": "12025550143",
        "b": "447700900123",
        "c": "447700900101",
    }


@pytest.mark.parametrize("number", ["12345", "4477009001010", "4795550143"])
def test_stored_number_does_not_stand_in_the_way_of_an_edit_or_an_upload(admin_client, settings, number):
    settings.VAE_PHONE_REGION = "US"
    device = Device.objects.create(ue_id="a", msisdn=number)

    admin_client.post(f"{list_url(Device)}{device.pk}/change/", {"msisdn": number, "trigger_port": 9})

    assert upload(admin_client, export(admin_client)).status_code == 302
    assert stored()[0] == {("a", None, number, "", 9)}


def test_viewer_sees_the_number_and_no_region(client, django_user_model):
    viewer = django_user_model.objects.create(username="viewer", is_staff=True)
    viewer.user_permissions.add(Permission.objects.get(codename="view_device"))
    client.force_login(viewer, "django.contrib.auth.backends.ModelBackend")
    device = Device.objects.create(ue_id="a", msisdn="447700900123")

    page = client.get(f"{list_url(Device)}{device.pk}/change/").text

    assert "447700900123" in page
    assert "Region" not in page


def test_upload_takes_a_workbook_and_names_its_own_fields(admin_client):
    raw = workbook(North=[HEADER, ["a", "north", 2025550143], ["b", None, 4795550143]], South=[HEADER])

    assert "under Sheet." in upload(admin_client, raw).text
    assert "GB under Region." in upload(admin_client, raw, sheet="North").text
    assert "under Ambiguous numbers" in upload(admin_client, raw, sheet="North", region="US").text
    upload(admin_client, raw, sheet="North", region="US", ambiguous="national")

    assert dict(Device.objects.values_list("ue_id", "msisdn")) == {"a": "12025550143", "b": "14795550143"}


def test_export_has_the_static_groups_only(admin_client):
    upload(admin_client, b"ueId,groups,msisdn\na,water;north;platoon,447700900123\n")
    with transaction.atomic():
        Group.objects.filter(group_id="platoon").update(resource_id=1)
        [row] = csv.DictReader(io.StringIO(export(admin_client).decode("utf-8-sig")))
        transaction.set_rollback(True)

    assert (row["Groups"], row["MSISDN"]) == ("north, water", "'+447700900123")


AWKWARD = [
    *("1,200", "1.200", "1.000", "1.2E+01", "NULL", "\uff11", "0\uff11"),
    *("007", "123.0", "2,0", "100.1", "4.477E+11", "447700900123", "Total", "ueId", "```", "#N/A", "a\u0308"),
    *(
        "=1+1",
        '="a"',
        "'=a",
        "'007",
        '"a"',
        '["a"]',
        "['a']",
        "[]",
        "a,b",
        "a;b|c",
        " a ",
        "a\r\nb",
        "\ufeffa",
    ),
]
NAMES = st.sampled_from(AWKWARD) | st.text(
    "'\"=+-@,;|[]\\ \t\r\n\u00a0\u200e\uff1d\x1a.01Eaä", min_size=1, max_size=6
)
NUMBERS = ["447700900123", "4795550143", "13012345678", "390612345678", "882351234567890", "337000012345678"]
DEVICES = st.dictionaries(
    NAMES,
    st.tuples(
        st.booleans(),
        st.sampled_from(["", "a@iot.example", "=a@b", "'+a\u0308@b", '"a@b"']),
        st.none() | st.integers(0, 65535),
        st.sets(NAMES, max_size=3),
    ),
    min_size=1,
    max_size=8,
)


@hypothesis_settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(DEVICES, st.sampled_from(["", "US", "CN"]))
@example({name: (False, "", None, {name}) for name in AWKWARD}, "")
@example({name: (False, "", None, {name, "z"}) for name in AWKWARD}, "US")
def test_export_starts_no_formula_and_loads_again_whole(admin_client, devices, region):
    with transaction.atomic():
        gateway = Remote.objects.create(name="-sms", kind="l3g", api_root="http://127.0.0.1:1")
        numbers = iter(NUMBERS)
        for ue_id, (is_bound, external_id, port, groups) in devices.items():
            contact = dict(zip(CONTACT, (next(numbers, ""), external_id, port), strict=True))
            Device.objects.create(ue_id=ue_id, gateway=gateway if is_bound else None, **contact)
            for name in groups:
                Member.objects.create(group=Group.objects.get_or_create(group_id=name)[0], ue_id=ue_id)
        before, exported = stored(), export(admin_client)
        Device.objects.all().delete(), Group.objects.all().delete()

        upload(admin_client, exported, region=region)

        after = stored()
        transaction.set_rollback(True)

    assert after == before
    cells = (cell for row in csv.reader(io.StringIO(exported.decode("utf-8-sig"))) for cell in row)
    assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d")) for cell in cells)
