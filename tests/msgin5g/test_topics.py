import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from apps.access.link.directory import Addressee, Directory
from apps.access.link.store import Feed
from apps.core.clients import limits
from apps.core.clients.principals import Principal
from apps.core.clients.services import create_client
from apps.core.devices.models import Follower
from apps.core.devices.services import groups
from apps.core.outbox.models import Notification, Remote
from apps.core.runtime.database import bulk
from apps.core.sbi.models import Resource
from apps.msgin5g.delivery import routing, services
from apps.msgin5g.topics.models import TopicSubscription
from apps.msgin5g.topics.services import set_for_device
from tests.support.markers import all_requests, assert_no_message
from tests.support.messaging import SUCCESS, TOPICS, message, payloads, report_on, to, ue
from tests.support.parties import from_now, unique
from tests.support.waiting import ONE_STEP, eventually, wait_until


@pytest.fixture
def topic():
    return unique("topic")


def test_each_subscriber_but_the_sender_gets_one_copy(server, billing, new_application, topic, new_vehicle):
    sender, listener, bystander, maps = new_vehicle(), new_vehicle(), new_vehicle(), new_application()
    for device in (sender, listener, listener):
        device.do("subscribe", msgTopic=topic)
    for application in (billing, maps, maps):
        assert application.topics("subscription", topic).json() == {"subStat": "SUBSCRIBED"}

    sender.do("message", **message(to("TOPIC", topic), "from a device"))
    billing.send(to("TOPIC", topic), "from billing")

    assert payloads(listener, 2) == maps.payloads(2) == ["from a device", "from billing"]
    assert (payloads(sender), billing.payloads()) == (["from billing"], ["from a device"])
    published = maps.receiver.requests[0].body
    assert bystander.ask("report", **report_on(published))["problem"]["status"] == 403
    maps.post("report", report_on(published))
    assert sender.receive()["delivSt"] == SUCCESS
    assert_no_message(billing, bystander, listener, sender)
    assert [len(all_requests(server, each.receiver)) for each in (maps, billing)] == [2, 1]


def test_subscriber_gets_what_was_stored_since_it_subscribed(billing, topic, away, vehicle, new_vehicle):
    billing.topics("subscription", topic)
    billing.send(to("TOPIC", topic), "before", stoAndFwInd=True)
    vehicle.do("subscribe", msgTopic=topic)
    away(vehicle)

    billing.send(to("TOPIC", topic), "not stored")
    billing.send(to("TOPIC", topic), "stored", stoAndFwInd=True)

    assert payloads(new_vehicle(vehicle.ue_id)) == ["stored"]


@pytest.fixture
def publish(db):
    """Sends to the topic `alerts`, which has one subscriber."""
    client, _ = create_client("gateway", "gateway")
    principal = Principal(client.pk, "gateway", [], [], False, 1, "", 0)
    set_for_device(client.pk, "first", "alerts", True)

    def publish(text):
        services.deliver_message(principal, message(to("TOPIC", "alerts"), text, oriAddr=ue("sender")))
        return client

    return publish


def test_link_that_reads_late_gives_a_new_subscriber_no_earlier_message(publish):
    feed, directory = Feed(), Directory()
    set_for_device(publish("before").pk, "new", "alerts", True)
    publish("after")
    for ue_id, own in groups.memberships(["first", "new"]).items():
        directory.file(Addressee(ue_id, frozenset(), own))

    recipients = [{each.ue_id for each in directory.recipients(held)} for held in feed.read()[0]]

    assert recipients == [{"first"}, {"first", "new"}]


def test_relay_that_runs_late_gives_a_new_peer_no_earlier_message(publish):
    peer = Remote.objects.create(name="south", kind="msg-peer", api_root="http://127.0.0.1:1", serves=["s"])
    TopicSubscription.objects.create(client=publish("before"), topic="alerts", subscriber="s", peer=peer)
    publish("after")

    routing.relay()

    assert ['"after"' in each.body for each in Notification.objects.all()] == [True]


def test_subscription_ends_by_request_expiry_revocation_or_deregistration(
    server, fleet, operator, billing, new_application, topic, new_vehicle
):
    leaver, brief, revoked, renewed = (new_vehicle() for _ in range(4))
    gone = new_application()
    for device in (leaver, revoked):
        device.do("subscribe", msgTopic=topic)
    gone.topics("subscription", topic)
    for device, seconds in ((renewed, ONE_STEP), (renewed, 600), (brief, ONE_STEP)):
        body = {"oriAddr": ue(device), "msgTopics": [topic], "exprTime": from_now(seconds)}
        assert "exprTime" in fleet.http.post(f"{TOPICS}/request-topic-subscription", json=body).json()

    leaver.do("unsubscribe", msgTopic=topic)
    operator.act(
        "topics.TopicSubscription",
        "revoke",
        server.rows("topics.TopicSubscription", "pk", subscriber=revoked.ue_id)[0]["pk"],
    )
    gone.http.delete(gone.uri)
    wait_until(body["exprTime"])
    sent = billing.send(to("TOPIC", topic))

    assert payloads(renewed) == ["hello"]
    assert_no_message(billing, leaver, brief, revoked)
    server.wait_for("delivery.Message", msg_id=sent["msgId"], to_relay=False)
    assert all_requests(server, gone.receiver) == []


def test_list_subscriber_gets_the_current_topics_and_then_the_changes(app, billing, callback, vehicle):
    old, new = unique("old"), unique("new")
    billing.topics("subscription", old)
    body = {"oriAddr": billing.address, "destAddr": to("AS", "us"), "notificationURI": callback.uri}
    uri = app.create(f"{TOPICS}/topiclist-subscriptions", body)

    vehicle.do("subscribe", msgTopic=new)
    billing.topics("subscription", new)
    assert billing.topics("unsubscription", old, new, "never subscribed").status_code == 204
    vehicle.do("unsubscribe", msgTopic=new)

    def changes():
        listed = [change for request in callback.accepted for change in request.body["msgTopics"]]
        return [
            (change["msgTopic"], change["updateStat"])
            for change in listed
            if change["msgTopic"] in (old, new)
        ]

    eventually(lambda: len(changes()) >= 4)
    assert changes() == [(old, "CREATED"), (new, "CREATED"), (old, "DELETED"), (new, "DELETED")]
    assert app.create(f"{TOPICS}/topiclist-subscriptions", body | {"exprTime": from_now(600)}) == uri
    app.http.delete(uri)


def test_10000_subscribers_cost_the_request_no_more_statements_than_one(db, monkeypatch):
    monkeypatch.setattr(limits, "RECOUNT", 600)
    client, _ = create_client("gateway", "gateway")
    principal = Principal(client.pk, "gateway", [], [], False, 1, "", 0)
    for name in ("small", "large"):
        set_for_device(client.pk, "first", name, True)
    parents = Resource.objects.bulk_create(
        Resource(client=client, kind="topics.topicsubscription") for _ in range(10_000)
    )
    with connection.cursor() as cursor:
        cursor.executemany(
            f"INSERT INTO {TopicSubscription._meta.db_table} "
            "(resource_ptr_id, topic, subscriber_type, subscriber) VALUES (%s, 'large', %s, %s)",
            [
                (parent.pk.hex, "AS" if number % 2 else "UE", str(number))
                for number, parent in enumerate(parents)
            ],
        )
    bulk.insert(
        Follower, [{"address": "topic:large", "ue_id": str(number)} for number in range(0, 10_000, 2)]
    )

    def statements(name):
        with CaptureQueriesContext(connection) as queries:
            assert (
                services.deliver_message(principal, message(to("TOPIC", name), oriAddr=ue("sender"))).status
                == ""
            )
        return len(queries)

    statements("small")  # The first request also counts what the client holds.
    assert statements("large") == statements("small") <= 10
