"""The console shows what became of a message, and a revoked sender's messages end."""

import json
from datetime import timedelta

import pytest
from django.utils import timezone

from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Device, Group, Receipt
from apps.core.devices.services import deliveries, erasure, groups
from apps.core.outbox.models import Notification, Remote
from apps.core.runtime.adminkit import list_url, page_url
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.msgin5g.delivery import outcomes, routing, services
from apps.msgin5g.delivery.models import Message, MessageDelivery
from apps.msgin5g.gateways import parcels
from apps.msgin5g.gateways.models import Parcel
from apps.msgin5g.registration.services import register
from apps.msgin5g.topics.models import Topic
from apps.msgin5g.triggering.models import Wakeup
from tests.support.messaging import FAILURE, SUCCESS, message, to, ue
from tests.support.pages import text_of

pytestmark = pytest.mark.django_db

BILLING, GROUP, TOPIC = to("AS", "billing"), to("GROUP", "g"), to("TOPIC", "t")
METERS = ["meter-a", "meter-b"]


class Town:
    """An application server, and two absent meters in a group and a topic."""

    def __init__(self):
        self.app, fleet = of_client(create_client("app", "app")[0]), create_client("fleet", "device")[0]
        self.fleet = of_client(fleet)
        self.registration = register(self.app, {"asSvcId": "billing", "targetUri": "http://127.0.0.1:1/"})
        Device.objects.bulk_create(Device(ue_id=ue_id, client=fleet) for ue_id in METERS)
        groups.add_members(Group.objects.create(group_id="g"), METERS)
        Topic.objects.create(name="t")
        groups.follow_all([(ue_id, "topic:t") for ue_id in METERS])

    def send(self, destination, sender=BILLING, **more):
        document = message(destination, oriAddr=sender, stoAndFwInd=True) | more
        services.deliver_message(self.app if sender == BILLING else self.fleet, document)
        routing.relay()
        return Message.objects.get(msg_id=document["msgId"])

    def answer(self, sent, ue_id, refusal=""):
        deliveries.record_answers([deliveries.Answer(sent.delivery_id, ue_id, refusal)])

    def report(self, sent, ue_id, status, **more):
        names = {"oriAddr": ue(ue_id), "destAddr": BILLING, "msgId": sent.msg_id}
        services.deliver_report(self.fleet, names | {"delivSt": status} | more)

    def expire(self, sent):
        past = timezone.now() - timedelta(seconds=5)
        Delivery.objects.filter(pk=sent.delivery_id).update(hold_until=past)
        Message.objects.filter(pk=sent.pk).update(ends_at=past)
        deliveries.end_overdue_holds()

    def told(self):
        bodies = Notification.objects.filter(ended_at=None).order_by("pk").values_list("body", flat=True)
        return [
            (each["msgId"], each["oriAddr"]["addr"], each["failureCause"]) for each in map(json.loads, bodies)
        ]


@pytest.fixture
def town():
    return Town()


def outcome(sent):
    return str(outcomes.outcome_of(outcomes.with_outcomes(Message.objects.filter(pk=sent.pk)).get()))


@pytest.fixture
def assert_failed(admin_client):
    def assert_failed(sent, word, cause):
        for url in (
            list_url(Message, answer="failed"),
            page_url(Message, sent.pk),
            list_url(MessageDelivery, answer="failed"),
            page_url(MessageDelivery, sent.delivery_id),
            f"/admin/trace/?q={sent.msg_id}",
        ):
            text = text_of(admin_client, url)
            assert (word in text, cause in text, "SUCCESS" in text) == (True, True, False), text
        assert sent.msg_id not in text_of(admin_client, list_url(Message, answer="stored"))

    return assert_failed


def test_failure_report_outweighs_the_acknowledgement(town, assert_failed):
    sent = town.send(ue("meter-a"), delivStReqInd=True)
    assert outcome(sent) == "DELY_STORED"
    town.answer(sent, "meter-a")
    assert outcome(sent) == "awaits report"

    town.report(sent, "meter-a", FAILURE, failureCause="meter <b>jammed")

    assert_failed(sent, FAILURE, "meter <b>jammed")
    town.report(sent, "meter-a", SUCCESS)
    assert outcome(sent) == SUCCESS


@pytest.mark.parametrize("asks", [True, False])
@pytest.mark.parametrize(("refusal", "cause"), [("no room", "no room"), ("", "when the hold ended")])
@pytest.mark.parametrize("destination", [ue("meter-b"), GROUP, TOPIC], ids=["UE", "group", "topic"])
def test_refusal_or_silence_shows_with_the_cause_that_is_reported(
    town, assert_failed, destination, refusal, cause, asks
):
    sent = town.send(destination, delivStReqInd=asks)
    if sent.is_to_many:
        town.answer(sent, "meter-a")
    if refusal:
        town.answer(sent, "meter-b", refusal)
        assert refusal in outcome(sent)

    town.expire(sent)
    Receipt.objects.all().delete()  # They are purged long before the message.

    assert_failed(sent, FAILURE if asks else "failed", cause)
    assert [(who, said in outcome(sent)) for _, who, said in town.told()] == [("meter-b", True)] * asks


@pytest.mark.parametrize("destination", [GROUP, TOPIC], ids=["group", "topic"])
def test_message_to_many_follows_its_answers_while_it_is_held(town, admin_client, destination):
    sent = town.send(destination)
    assert outcome(sent) == "on its way"
    town.answer(sent, "meter-a")
    assert outcome(sent) == "partly delivered: UE meter-b: It has not acknowledged it yet"
    town.answer(sent, "meter-b")
    assert outcome(sent) == "acknowledged"
    assert "on its way" not in text_of(admin_client, f"/admin/trace/?q={sent.msg_id}")
    town.expire(sent)
    assert outcome(sent) == "acknowledged"
    assert sent.msg_id not in text_of(admin_client, list_url(Message, answer="failed"))


def test_one_members_failure_report_fails_a_group_message_and_is_found_by_its_name(town, admin_client):
    sent = town.send(GROUP, delivStReqInd=True)
    for ue_id in METERS:
        town.answer(sent, ue_id)
    town.report(sent, "meter-a", SUCCESS)
    town.report(sent, "meter-b", FAILURE, failureCause="jammed")

    assert outcome(sent) == f"{FAILURE}: UE meter-b: jammed"
    assert f"{FAILURE} for meter-b: jammed" in text_of(admin_client, "/admin/trace/?q=meter-b")


def test_cause_is_kept_when_the_report_cannot_reach_the_sender(town, admin_client):
    sent = town.send(ue("meter-a"))
    town.answer(sent, "meter-a")
    register(town.app, {"asSvcId": "billing"})

    town.report(sent, "meter-a", FAILURE, failureCause="jammed")

    assert outcome(sent) == f"{FAILURE}: jammed"
    assert "has registered no targetUri" in text_of(admin_client, page_url(Message, sent.pk))


def test_large_group_keeps_a_count_and_a_few_names_which_erasure_removes(town):
    groups.add_members(Group.objects.get(), [f"z-{number:02}" for number in range(30)])
    sent = town.send(GROUP)
    town.answer(sent, "meter-b")
    town.expire(sent)
    assert outcome(sent) == "failed: UE meter-a: It had not acknowledged it when the hold ended (and 30 more)"

    erasure.erase("meter-a")

    assert "meter-a" not in str(list(Message.objects.values()))
    assert outcome(sent).startswith("failed: UE z-00")


def test_revoking_a_registration_ends_its_messages_and_keeps_their_reports(town):
    earlier, single, group = (
        town.send(each, delivStReqInd=True) for each in (ue("meter-a"), ue("meter-a"), GROUP)
    )
    town.answer(earlier, "meter-a", "busy")
    town.answer(group, "meter-a")
    incoming = town.send(BILLING, sender=ue("meter-a"), delivStReqInd=True)
    unrelated = town.send(ue("meter-b"), sender=ue("meter-a"))

    end(town.registration, EndReason.REVOKED)

    held = Message.objects.filter(report="", delivery__held=True)
    assert list(held) == [unrelated]
    assert town.told() == [
        (earlier.msg_id, "meter-a", "meter-a refused it: busy"),
        (single.msg_id, "meter-a", "The sender's registration was revoked"),
        (group.msg_id, "meter-b", "It had not acknowledged it when it was withdrawn"),
    ]
    assert outcome(incoming) == f"{FAILURE}: The recipient's registration was revoked"
    assert town.send(BILLING, sender=ue("meter-a")).status == "DELY_FAILED"


def test_messages_outlive_their_senders_own_deregistration(town):
    sent = town.send(ue("meter-a"))

    end(town.registration, EndReason.DELETED)

    assert outcome(sent) == "DELY_STORED"


def test_gateway_says_done_only_for_what_a_device_confirmed(admin_client):
    unasked, asked = (
        parcels.keep("n3g", message(ue("meter-a"), oriAddr=BILLING, delivStReqInd=asks))
        for asks in (False, True)
    )
    report = parcels.keep(
        "n3g", parcels.failure_report(message(BILLING, oriAddr=ue("meter-a")), "no such AS")
    )
    for parcel in (unasked, asked, report):
        parcels.conclude(parcel)

    text = text_of(admin_client, list_url(Parcel))

    assert f"report to device ({FAILURE}: no such AS) meter-a handed on" in text
    assert [each.outcome for each in Parcel.objects.order_by("pk")] == ["handed on", "done", "handed on"]
    assert "no such AS" in text_of(admin_client, f"/admin/trace/?q={report.msg_id}")


def test_trigger_that_missed_its_device_is_failing(admin_client):
    nef = Remote.objects.create(name="nef", kind="nef", api_root="http://127.0.0.1:1")
    Wakeup.objects.create(ue_id="meter-a", nef=nef, started_at=timezone.now(), result="EXPIRED")

    assert "meter-a failing" in text_of(admin_client, list_url(Wakeup, state="failing"))
    assert "meter-a" not in text_of(admin_client, list_url(Wakeup, state="waking"))
