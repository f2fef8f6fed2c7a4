"""A revoked resource's client still gets one result for each request, and refusals show in the console."""

import json

import pytest
from django.utils import timezone

from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client
from apps.core.devices.models import FOR_EVER, Delivery, Receipt, StateResult
from apps.core.devices.services import deliveries, results
from apps.core.outbox.models import Notification
from apps.core.runtime.adminkit import list_url, page_url
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.vae.app_requirement import services as requirements
from apps.vae.file_distribution.models import File, FileDistribution, FileOffer
from apps.vae.pc5_provisioning import services as pc5
from apps.vae.pc5_provisioning.models import Pc5Provisioning
from apps.vae.session_service import services as sessions
from apps.vae.session_service.models import ServiceSession
from tests.support.pages import text_of

pytestmark = pytest.mark.django_db

REQUEST = {"ueId": "car", "serviceId": "37", "appSerId": "as-1", "notifUri": "http://127.0.0.1:1/"}
APIS = {"session": (ServiceSession, sessions), "PC5": (Pc5Provisioning, pc5)}


@pytest.fixture
def owner():
    return create_client("app", "app")[0]


def conclude():
    for row in StateResult.objects.all():
        results.conclude(row)


def answered(owner, api, refusal):
    model, services = APIS[api]
    resource = model(client=owner)
    services.revise(of_client(owner), resource, dict(REQUEST), {})
    deliveries.record_answers([deliveries.Answer(Delivery.objects.get().pk, "car", refusal)])
    conclude()
    return resource


def will_be_sent():
    waiting = Notification.objects.filter(ended_at=None, final=True).order_by("pk")
    return [json.loads(each.body)["result"] for each in waiting]


@pytest.mark.parametrize(
    ("api", "refusal", "reason", "expected"),
    [
        ("session", "busy", EndReason.REVOKED, ["FAIL"]),
        ("session", "", EndReason.REVOKED, ["SUCCESS", "FAIL"]),
        ("session", "busy", EndReason.DELETED, []),
        ("PC5", "busy", EndReason.REVOKED, ["FAIL"]),
        ("PC5", "", EndReason.REVOKED, ["SUCCESS"]),
        ("PC5", "busy", EndReason.DELETED, []),
    ],
)
def test_unsent_result_is_dropped_only_by_the_clients_own_delete(owner, api, refusal, reason, expected):
    end(answered(owner, api, refusal), reason)
    conclude()

    assert will_be_sent() == expected


@pytest.mark.parametrize(
    ("room", "reason", "expected"),
    [
        (None, EndReason.REVOKED, ["FAILURE"]),
        (None, EndReason.EXPIRED, ["FAILURE"]),
        (None, EndReason.DELETED, []),
        (0, EndReason.REVOKED, ["FAILURE"]),
        (1, EndReason.REVOKED, ["SUCCESSFUL", "FAILURE"]),
        (1, EndReason.EXPIRED, ["SUCCESSFUL"]),
    ],
)
def test_requirement_that_ends_has_a_result(owner, settings, room, reason, expected):
    requirement = requirements.reserve(of_client(owner), REQUEST | {"appRequirement": {}})
    if room is not None:
        settings.VAE_LEVEL_CAPACITY = {"MEDIUM": room}
        requirements.reconcile(type(requirement).objects.get())

    end(requirement, reason)

    assert will_be_sent() == expected


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize("refusal", ["", "busy"])
def test_list_of_configurations_counts_and_finds_refusals(owner, admin_client, api, refusal):
    resource = answered(owner, api, refusal)
    refused = bool(refusal and api == "PC5")  # A refused session is withdrawn, and has a cause of its own.

    assert ("1 refused" in text_of(admin_client, list_url(type(resource)))) == refused
    assert (str(resource) in text_of(admin_client, list_url(type(resource), devices="refused"))) == refused
    assert refusal in text_of(admin_client, list_url(type(resource)))


def test_refusals_of_a_file_show_with_their_reasons(owner, admin_client):
    names = ["map:refused", "map:taken"]
    entries = [{"fileDisplayUri": name, "fileUri": "http://127.0.0.1:1/"} for name in names]
    data = {"fileLists": entries, "geoArea": {"shape": "POLYGON"}}
    distribution = FileDistribution.objects.create(client=owner, data=data, bits_per_second=1)
    refusals = [["disk full"] * 20 + ["wrong model"] * 3 + [""] * 2, [""]]
    for number, answers in enumerate(refusals):
        offer = deliveries.draft(
            FileOffer, distribution, {"type": "file"}, address="geo:x", hold_until=FOR_EVER
        )
        deliveries.hold(offer)
        File.objects.create(distribution=distribution, number=number, offer=offer, checked_at=timezone.now())
        deliveries.record_answers(
            [deliveries.Answer(offer.pk, f"car-{n}", each) for n, each in enumerate(answers)]
        )
    file = File.objects.first()

    for url in (page_url(FileDistribution, distribution.pk), page_url(File, file.pk)):
        text = text_of(admin_client, url)
        assert "2 have it , 23 refused" in text
        assert "20 vehicles disk full 3 vehicles wrong model" in text
    assert "1 SENT with refusals, 1 SENT" in text_of(
        admin_client, list_url(FileDistribution, vehicles="refused")
    )
    listed = text_of(admin_client, list_url(File, problem="refused"))
    assert [name in listed for name in names] == [True, False]
    linked = text_of(admin_client, list_url(Receipt, delivery=file.offer_id, answer="refused"))
    assert linked.count("car-") == 23
