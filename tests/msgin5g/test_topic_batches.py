"""Many topic subscriptions cost as many statements as one, and each keeps its own answer."""

import orjson
import pytest
from django.utils import timezone

from apps.core.clients import limits
from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client
from apps.core.devices.models import Follower
from apps.core.outbox.models import Notification
from apps.core.sbi.models import Resource
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import RESOURCES
from apps.msgin5g.topics import services
from apps.msgin5g.topics.models import Topic, TopicSubscription
from apps.msgin5g.topics.serializers import MAX_TOPICS
from tests.support.crowds import send_at_once, statements_of, statuses
from tests.support.messaging import to, ue


@pytest.fixture(autouse=True)
def fresh_limits(monkeypatch):
    monkeypatch.setattr(limits, "RECOUNT", 600)
    monkeypatch.setattr(RESOURCES, "_shares", {})  # Client ids repeat from test to test.


@pytest.fixture
def client(db):
    return create_client("gateway", "gateway")[0]


def subscribe(client, *pairs):
    return services.set_for_devices([(client.pk, ue_id, topic, True) for ue_id, topic in pairs])


def by_rest(client, ue_id, topics):
    return services.subscribe(of_client(client), {"oriAddr": ue(ue_id), "msgTopics": topics})


def living():
    return sorted(TopicSubscription.objects.filter(ended_at=None).values_list("subscriber", "topic"))


@pytest.mark.parametrize("topic", ["shared-{round}", "own-{round}-{n}"])
def test_300_devices_take_as_many_statements_as_one(client, topic):
    def crowd(size):
        return [(f"car-{size}-{n}", topic.format(round=size, n=n)) for n in range(size)]

    subscribe(client, *crowd(2))  # The first also counts what the client holds.

    assert statements_of(subscribe, client, *crowd(300)) == statements_of(subscribe, client, *crowd(1))
    assert len(living()) == Follower.objects.count() == 303


def test_request_for_250_topics_takes_as_many_statements_as_for_one(client):
    by_rest(client, "first", ["first"])
    many = [f"topic-{n}" for n in range(250)]

    assert statements_of(by_rest, client, "a", many) == statements_of(by_rest, client, "b", ["one"])
    assert statements_of(by_rest, client, "a", many) == statements_of(by_rest, client, "b", ["one"])
    assert len(living()) == Topic.objects.count() == 252


def test_batch_stops_at_the_clients_limit_and_still_renews(client):
    client.max_resources = 3
    client.save()
    subscribe(client, ("a", "t"))

    refusals = subscribe(client, ("b", "t"), ("b", "t"), ("c", "t"), ("d", "refused"), ("a", "t"))

    assert statuses(refusals) == [None, None, None, 403, None]
    assert living() == [("a", "t"), ("b", "t"), ("c", "t")]
    assert [each.name for each in Topic.objects.all()] == ["t"]


def test_ue_at_its_limit_is_refused_alone_and_a_request_as_a_whole(client):
    by_rest(client, "full", [f"topic-{n}" for n in range(MAX_TOPICS - 1)])

    with pytest.raises(Problem, match="limit of 256"):
        by_rest(client, "full", ["x", "y"])
    refusals = subscribe(client, ("full", "last"), ("full", "x"), ("other", "z"), ("full", "topic-0"))

    assert statuses(refusals) == [None, 400, None, None]
    assert not Topic.objects.filter(name__in=["x", "y"]).exists()


def test_expired_subscription_is_replaced_and_not_renewed(client):
    subscribe(client, ("a", "t"))
    Resource.objects.update(expires_at=timezone.now())

    subscribe(client, ("a", "t"))

    assert sorted(each.state for each in TopicSubscription.objects.all()) == ["active", "expired"]
    assert Follower.objects.count() == Topic.objects.count() == 1


def test_list_subscriber_hears_once_of_each_new_topic_in_a_batch(client):
    subscribe(client, ("a", "old"))
    document = {"oriAddr": to("AS", "a"), "destAddr": to("AS", "b"), "notificationURI": "http://127.0.0.1:1/"}
    services.subscribe_to_list(of_client(client), document)

    subscribe(client, ("a", "x"), ("b", "old"), ("b", "x"), ("c", "y"))

    bodies = [orjson.loads(each.body)["msgTopics"] for each in Notification.objects.order_by("pk")]
    assert [[change["msgTopic"] for change in body] for body in bodies] == [["old"], ["x", "y"]]


@pytest.mark.django_db(transaction=True)
def test_frames_that_come_together_are_stored_together():
    frames = {f"car-{n}": {"type": "subscribe", "msgTopic": "t"} for n in range(20)}

    answers = send_at_once(frames | {"leaver": {"type": "unsubscribe", "msgTopic": "t"}})

    assert {each["type"] for each in answers.values()} == {"ack"}
    assert living() == sorted((ue_id, "t") for ue_id in frames)
    assert len({each.since for each in Follower.objects.all()}) == 1
