"""The hot paths' statements. BEGIN and COMMIT count too."""

import pytest

from apps.core.clients import limits, principals
from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Group
from apps.core.devices.services import deliveries, groups
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox.models import Notification
from apps.core.runtime import declarations
from apps.vae.message_delivery.uplinks import Uplink, deliver_uplinks
from tests.support.parties import SUBSCRIPTIONS

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture
def post(client, monkeypatch):
    monkeypatch.setattr(principals, "CACHE_SECONDS", 600)
    owner, secret = create_client("app", "app")
    monkeypatch.setattr(limits, "RECOUNT", 600)
    for limit in declarations.listed(
        "limits"
    ):  # Each is counted once in many seconds, and not for a request.
        monkeypatch.setattr(limit, "_shares", {})
        limit.grant(owner.pk)
    form = {
        "grant_type": "client_credentials",
        "client_id": owner.application.client_id,
        "client_secret": secret,
    }
    headers = {"Authorization": f"Bearer {client.post('/oauth2/token', form).json()['access_token']}"}
    return lambda uri, body: client.post(uri, body, "application/json", headers=headers)["Location"]


@pytest.fixture
def deliveries_uri(post):
    body = {"appSerId": "as-1", "serviceId": "37", "notifUri": "http://127.0.0.1:9000/"}
    return f"{post(SUBSCRIPTIONS, body)}/message-deliveries"


@pytest.mark.parametrize(
    ("to", "statements"), [({"ueId": "car-7"}, 2), ({"geoId": "qk:1"}, 2), ({"groupId": "convoy"}, 3)]
)
def test_accepting_a_downlink(post, deliveries_uri, django_assert_num_queries, to, statements):
    groups.set_members(Group.objects.create(group_id="convoy"), (f"car-{number}" for number in range(2000)))

    with django_assert_num_queries(statements):
        post(deliveries_uri, to | {"payload": "AQID"})


@pytest.mark.parametrize("size", [2, 500])
def test_storing_a_batch_of_uplinks(deliveries_uri, django_assert_num_queries, size):
    with django_assert_num_queries(6):
        deliver_uplinks([Uplink(f"car-{number}", "37", "AQID", Whereabouts()) for number in range(size)])

    assert Notification.objects.count() == size


@pytest.mark.parametrize("size", [1, 500])
def test_storing_a_batch_of_uplinks_with_ids(deliveries_uri, django_assert_num_queries, size):
    with django_assert_num_queries(8):
        deliver_uplinks([Uplink("car", "37", "AQID", Whereabouts(), (), f"m{n}") for n in range(size)])

    assert Notification.objects.count() == size


@pytest.mark.parametrize("size", [1, 100])
def test_storing_a_batch_of_acknowledgements(post, deliveries_uri, django_assert_num_queries, size):
    for number in range(size):
        post(deliveries_uri, {"ueId": f"car-{number}", "payload": "AQID"})
    answers = [deliveries.Answer(row.pk, row.address.removeprefix("ue:")) for row in Delivery.objects.all()]

    with django_assert_num_queries(9):
        deliveries.record_answers(answers)

    assert Notification.objects.filter(body='"SUCCESS"').count() == size
