import pytest
from django.db import transaction
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Receipt
from apps.core.devices.services import deliveries, inbox
from apps.core.runtime.database.tail import Tail

pytestmark = pytest.mark.django_db
HELD = st.fixed_dictionaries(
    {
        "address": st.sampled_from(["ue:a", "ue:a", "ue:b", "ue:b", "group:g"]),
        "priority": st.sampled_from([10, 20]),
        "service_id": st.sampled_from(["", "37", "other"]),
        "geo_id": st.sampled_from(["", "", "here", "elsewhere"]),
    }
)


def hold(client, **columns):
    deliveries.hold(draft := deliveries.draft(Delivery, None, {"type": "x"}, client_id=client.pk, **columns))
    return draft


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(st.lists(st.tuples(HELD, st.booleans()), max_size=8), st.integers(1, 4))
def test_backlogs_that_are_read_together_are_those_read_alone(monkeypatch, rows, limit):
    recipients = [
        inbox.Recipient("a", ["37"], {"group:g": None}, ["here"]),
        inbox.Recipient("b", ["37"], {}, ["here"]),
    ]
    with transaction.atomic():
        client, _ = create_client("app", "app")
        for columns, is_answered in rows:
            delivery = hold(client, **columns)
            if is_answered:
                Receipt.objects.create(delivery=delivery, ue_id="b" if delivery.address == "ue:b" else "a")
        tail = Tail.at_end(Delivery.objects.all())

        together = inbox.backlogs(recipients, tail, limit)

        with monkeypatch.context() as patch:
            patch.setattr(inbox, "SHORT", 0)
            assert together == inbox.backlogs(recipients, tail, limit)
        transaction.set_rollback(True)


def test_returning_fleet_takes_two_queries(django_assert_num_queries):
    client, _ = create_client("app", "app")
    for number in range(60):
        hold(client, address=f"ue:{number % 20}")
    tail = Tail.at_end(Delivery.objects.all())

    with django_assert_num_queries(2):
        found = inbox.backlogs([inbox.Recipient(str(number), [], {}, []) for number in range(21)], tail, 256)

    assert list(map(len, found)) == [3] * 20 + [0]
