"""Many joins cost as many statements as one, and each keeps its own answer and notification."""

import orjson
import pytest

from apps.core.clients import limits
from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Member
from apps.core.outbox.models import Notification
from apps.core.outbox.services import NOTIFICATIONS
from apps.vae.dynamic_group import members, services
from tests.support.crowds import send_at_once, statements_of, statuses


@pytest.fixture(autouse=True)
def fresh_limits(monkeypatch):
    monkeypatch.setattr(limits, "RECOUNT", 600)
    monkeypatch.setattr(NOTIFICATIONS, "_shares", {})  # Client ids repeat from test to test.


def configure(**limit):
    client = create_client("app", "app")[0]
    vars(client).update(limit)
    client.save()
    document = {"groupId": "g", "leaderId": "leader", "definition": "d", "notifUri": "http://127.0.0.1:1/"}
    services.configure(of_client(client), document)


def join(*ue_ids):
    return services.change_members_of_many([("g", [(ue_id, True)], ue_id.__eq__) for ue_id in ue_ids])


def joined():
    return [orjson.loads(each.body).get("joinedUeIds") for each in Notification.objects.order_by("pk")]


def member_ids():
    return set(Member.objects.values_list("ue_id", flat=True)) - {"leader"}


def test_200_joins_take_as_many_statements_as_two(db):
    configure()
    join("first")  # It also counts what the client has waiting.
    crowd = [f"car-{n}" for n in range(200)]

    assert statements_of(join, *crowd) == statements_of(join, "a", "b")
    assert joined() == [[ue_id] for ue_id in ("first", *crowd, "a", "b")]
    assert Delivery.objects.count() == Member.objects.count() == 204


def test_each_request_of_a_batch_is_judged_after_those_before_it(db, monkeypatch):
    monkeypatch.setattr(members, "MAX_MEMBERS", 3)
    configure()
    requests = [
        ("g", [("a", True)], "a".__eq__),
        ("unknown", [("a", True)], "a".__eq__),
        ("g", [("b", True)], "a".__eq__),
        ("g", [("a", True)], "a".__eq__),
        ("g", [("c", True), ("d", True)], "leader".__eq__),
        ("g", [("e", True)], "e".__eq__),
        ("g", [("a", False), ("f", True)], "leader".__eq__),
    ]

    assert statuses(services.change_members_of_many(requests)) == [None, 404, 403, None, 403, None, None]
    assert (member_ids(), joined()) == ({"e", "f"}, [["a"], ["e"], None, ["f"]])


def test_batch_stops_at_the_clients_limit_of_notifications(db):
    configure(**{NOTIFICATIONS.name: 2})

    assert statuses(join("a", "b", "c", "a")) == [None, None, 429, None]
    assert member_ids() == {"a", "b"}


@pytest.mark.django_db(transaction=True)
def test_frames_that_come_together_are_stored_together():
    configure()
    frames = {f"car-{n}": {"type": "join", "groupId": "g"} for n in range(20)}

    answers = send_at_once(frames | {"lost": {"type": "join", "groupId": "unknown"}})

    assert answers.pop("lost")["problem"]["status"] == 404
    assert {each["type"] for each in answers.values()} == {"ack"}
    assert member_ids() == set(frames)
    assert len({each.created_at for each in Notification.objects.all()}) == 1
