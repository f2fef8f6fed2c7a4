"""What pages and confirmations say is so. No server runs."""

import pytest

from apps.console.models import Sample
from apps.console.trace.search import search
from apps.core.devices.models import Delivery, Result
from apps.core.devices.services import deliveries
from apps.core.outbox.models import Notification, State
from apps.core.runtime.adminkit import list_url, page_url
from apps.msgin5g.delivery.models import MessageDelivery
from apps.vae.message_delivery.models import Subscription
from tests.console.forms import ask
from tests.console.test_trace_causes import Road

pytestmark = pytest.mark.django_db


def test_acknowledged_msgin5g_frame_is_no_success_and_links_to_the_outcome(admin_client):
    columns = {"client": Road().client, "address": "ue:car", "result": Result.SUCCESS}
    [frame] = Delivery.objects.bulk_create(
        [deliveries.draft(MessageDelivery, None, {"type": "message"}, **columns)]
    )

    for url in (list_url(Delivery), page_url(Delivery, frame.pk)):
        page = admin_client.get(url).text
        assert f'href="{page_url(MessageDelivery, frame.pk)}" title="Show the outcome">frame ack' in page
    assert b"SUCCESS" not in admin_client.get(f"{list_url(Delivery)}export/").getvalue()


def test_trace_says_only_that_the_frame_is_not_acknowledged():
    """The vehicle may have answered in another way, with a report."""
    road = Road()
    road.car("car")
    sent = road.send("ue:car")
    deliveries.note_unanswered([(sent.pk, "car", sent.created_at.timestamp())])

    [story] = search(f"d-{sent.pk}")

    told = " ".join(event.text for event in story.events + story.notes)
    assert "has not acknowledged the frame" in told
    assert "answer" not in told


def test_figures_that_the_list_of_samples_leaves_out_are_on_the_page_and_in_the_export(admin_client):
    sample = Sample.objects.create(unreadable=987)

    assert "Unreadable" not in admin_client.get(list_url(Sample)).text
    assert "Unreadable" in admin_client.get(page_url(Sample, sample.pk)).text
    header, row = admin_client.get(f"{list_url(Sample)}export/").getvalue().splitlines()
    assert (len(header.split(b",")), b'"987"' in row) == (len(Sample._meta.fields) - 2, True)


def test_revoking_a_subscription_cancels_its_uplinks_but_not_its_reports(admin_client):
    road = Road()
    [uplink] = road.uplink("lost")
    road.send("ue:car")
    road.run_out()
    report = Notification.objects.exclude(pk=uplink.pk).get()

    ask(admin_client, list_url(Subscription), "revoke", road.subscription.pk).send()

    states = dict(Notification.objects.values_list("pk", "state"))
    assert states == {uplink.pk: State.CANCELLED, report.pk: State.PENDING}
