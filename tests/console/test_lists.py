"""What keeps a list page cheap, and its export."""

import csv
import io
import json
from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Device, Receipt
from apps.core.geo.models import Area
from apps.core.outbox.models import Attempt, Notification
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.adminkit import list_url
from apps.core.runtime.text.cells import as_cell, from_cell
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription


def add_rows(count):
    owner, later = create_client("app", "app")[0], timezone.now() + timedelta(hours=1)
    for _ in range(count):
        subscription = Subscription.objects.create(client=owner, data={"notifUri": "http://127.0.0.1/"})
        delivery = Delivery.objects.create(
            client=owner,
            resource=subscription,
            hold_until=later,
            kind=DownlinkMessageDelivery._meta.label_lower,
        )
        Device.objects.create(ue_id=f"car-{delivery.pk}", client=owner)
        Receipt.objects.create(delivery=delivery, ue_id="car")
        notify(Notice(owner.pk, f"http://127.0.0.1/{delivery.pk}", "test", "{}", later))
        Attempt.objects.create(notification=Notification.objects.last(), at=later)


@pytest.mark.parametrize(
    "model", [Subscription, DownlinkMessageDelivery, Device, Receipt, Notification, Attempt], ids=str
)
def test_page_has_no_query_per_row_and_no_full_count(admin_client, model):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            assert admin_client.get(list_url(model)).status_code == 200
        return [query["sql"] for query in captured]

    add_rows(2)
    few = queries()
    add_rows(20)

    assert len(queries()) == len(few)
    assert [sql for sql in few if ("COUNT(" in sql or "DISTINCT" in sql) and "LIMIT" not in sql] == []


def test_paging_and_export_go_past_what_is_counted(admin_client):
    Device.objects.bulk_create(Device(ue_id=f"car-{number}") for number in range(2100))

    assert "1,000+" in admin_client.get(list_url(Device)).text
    assert "car-0<" in admin_client.get(list_url(Device, p=42)).text
    export = admin_client.get(f"{list_url(Device)}export/")
    assert export.streaming
    assert len(set(export.getvalue().splitlines())) == 1 + 2100


def test_export_follows_the_search_keeps_cells_text_and_loads_again(admin_client):
    ids = ["=1+1", "@SUM(1)", "007", "447700900123", 'a;=1,"<b>1', "zähler-1"]
    Device.objects.bulk_create(Device(ue_id=ue_id) for ue_id in ids)

    export = admin_client.get(f"{list_url(Device)}export/").getvalue()
    searched = admin_client.get(f"{list_url(Device)}export/?q=sum").getvalue()

    header, *rows = csv.reader(io.StringIO(export.decode("utf-8-sig")))
    assert header[:2] == ["ueId", "Presence"]
    assert [row[0] for row in reversed(rows)] == [*(f"'{ue_id}" for ue_id in ids[:4]), *ids[4:]]
    assert len(searched.splitlines()) == 2
    Device.objects.all().delete()
    admin_client.post(f"{list_url(Device)}upload/", {"file": named(export)})
    assert set(Device.objects.values_list("ue_id", flat=True)) == set(ids)


@given(st.text("'=+-@ \t\r01eE\uff1da"))
def test_cell_never_starts_a_formula_and_reads_back(text):
    assert not as_cell(text).lstrip().startswith(tuple("=+-@\uff1d"))
    assert from_cell(as_cell(text)) == text


def named(content):
    file = io.BytesIO(content if isinstance(content, bytes) else json.dumps(content).encode())
    file.name = "upload"
    return file


@pytest.mark.parametrize(
    ("model", "content", "cause"),
    [
        (Device, b"ueId;gateway\nmeter-1;\nmeter-2;sms\n", "Line 3 names the gateway"),
        (Device, b"", "The file is empty"),
        (Area, {"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 500], [0, 1]]]}, "not in degrees"),
    ],
)
def test_refused_upload_names_the_cause_and_loads_nothing(admin_client, model, content, cause):
    page = admin_client.post(f"{list_url(model)}upload/", {"file": named(content)})

    assert cause in page.text
    assert not model.objects.exists()


@pytest.mark.parametrize(("query", "offered"), [("", False), ("?q=car", True), ("?presence=online", True)])
def test_only_a_narrowed_list_offers_to_show_all(admin_client, query, offered):
    add_rows(1)

    assert ("Show all" in admin_client.get(list_url(Device) + query).text) == offered
