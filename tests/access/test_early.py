"""A link that sends deliveries from their wake-ups' copies does what reading alone would have done."""

import random

import orjson
import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from apps.access.link import answers, early, protocol, store
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.mqtt.bridge import rights_of
from apps.core.clients.models import Client
from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Receipt
from apps.core.devices.services import copies, deliveries, inbox
from apps.core.runtime.database import bulk
from apps.core.runtime.models import Change, Topic
from apps.core.runtime.processes import changes
from apps.vae.message_delivery.models import RelayedMessage
from tests.support.wakes import kept_copies

pytestmark = pytest.mark.django_db(transaction=True)


class Wire:
    def __init__(self):
        self.ids = []

    def write(self, frame):
        if pk := inbox.read_frame_id(orjson.loads(frame).get("id", ""))[0]:
            self.ids.append(pk)

    def close(self, code, reason):
        pass


class Link:
    """A hub whose rounds come only when asked for. It is its own database thread."""

    def __init__(self, copies):
        self.copies, self.wires, self.during_read = copies, [], lambda: None
        self.client, _ = create_client("app", "app")
        self.rights, self.session = rights_of("fleet"), None
        changes.announce(Topic.TOKEN, "any")
        # Earlier tests have left gaps, which a link waits five minutes for.
        self.hold("ue:other")
        self.hub = Hub(self, store.Reader())
        feed = self.hub.reader.feed
        feed.deliveries, feed.changes = (tail._replace(gaps=()) for tail in (feed.deliveries, feed.changes))
        self.connect()

    async def run(self, work, *arguments):
        result = work(*arguments)
        if isinstance(result, store.News):
            self.during_read()
        return result

    def call(self, act=lambda: None):
        act()
        self.hub._read_at = 0.0
        with pytest.raises(StopIteration):  # Nothing in it waits, so it needs no event loop.
            self.hub._round().send(None)

    def connect(self):
        if self.session:
            self.hub.detach(self.session)
        self.wires.append(wire := Wire())
        self.session = Session(wire, proven_id="car")
        self.session.vouched = self.rights
        self.call(lambda: protocol.register(self.hub, self.session, {"type": "register"}))
        self.call(lambda: protocol.subscribe(self.hub, self.session, {"geoId": "town"}))

    def hold(self, to="ue:car", **columns):
        columns |= {"address": to, "client_id": self.client.pk, "geo_id": "town" * (to == "geo:town")}
        draft = deliveries.draft(RelayedMessage, None, {"type": "downlink"}, **columns)
        deliveries.hold_plain([draft], bulk.ALWAYS)
        return draft.pk

    def take(self, place=-1):
        return self.hub.early.take(self.copies.pop(place))

    def answer(self):
        self.call(lambda: [self.hub.answered(self.session, pk, 0, "") for pk in list(self.flights)[:2]])

    @property
    def flights(self):
        return self.session.outgoing.flights

    @property
    def got(self):
        return self.wires[-1].ids


@pytest.fixture
def link(monkeypatch):
    monkeypatch.setattr(answers, "ENOUGH", 1)
    monkeypatch.setattr(copies._pace, "spacing", 0)
    monkeypatch.setattr(early, "FRESH", 600)
    return Link(kept_copies(monkeypatch))


def test_copy_is_what_a_read_gives_and_its_row_is_not_read_again(link):
    pk = link.hold(priority=1)
    [stored] = inbox.as_held(inbox.offered([pk], Delivery.objects.get(pk=pk).created_at))

    assert link.take()
    with CaptureQueriesContext(connection) as queries:
        link.call()

    assert (link.got, link.flights[pk].held, link.hub.early.sent) == ([pk], stored, {})
    assert {"frame" in query["sql"] for query in queries} == {False}


@pytest.mark.parametrize("first_to", ["ue:car", "geo:town"])
def test_copy_does_not_overtake_a_delivery_whose_wake_up_was_lost(link, first_to):
    ids = [link.hold(first_to), link.hold()]

    assert not link.take()
    link.call()

    assert link.got == ids


def test_copies_follow_each_other_whatever_other_devices_are_sent(link):
    ids = []
    for _ in range(3):
        link.hold("ue:other")
        ids.append(link.hold())
        assert link.take()

    assert link.got == ids


def test_copy_waits_for_a_change_that_came_before_it(link):
    changes.announce(Topic.CLIENT, link.rights.client_id)
    link.hold()

    assert not link.take()
    link.call()

    assert (link.got, link.session.closed) == ([], True)


def test_copy_is_used_once_the_change_feed_has_been_purged(link):
    Change.objects.all().delete()
    link.hold()
    assert not link.hub.early.take(link.copies[-1])  # The link has only just read a change.

    link.hub.early.changed_at -= 3600

    assert link.take()


def test_link_that_has_lost_the_database_uses_no_copy(link):
    link.hold()
    link.hub.early.read_at -= 601

    assert not link.take()


def test_disabled_clients_delivery_has_no_copy(link):
    Client.objects.filter(pk=link.client.pk).update(enabled=False)
    link.copies.clear()

    link.hold()

    assert link.copies == []


def test_insert_finds_what_is_ahead_through_indexes(link):
    select = f"SELECT {copies.columns()} FROM devices_delivery WHERE id = 1"
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            cursor.execute("BEGIN; SET LOCAL enable_seqscan = off")
        cursor.execute(f"{connection.ops.explain_query_prefix()} {select}", [])
        plan = str(cursor.fetchall())
        if connection.vendor == "postgresql":
            cursor.execute("ROLLBACK")

    assert "delivery_to_many" in plan
    assert "delivery_inbox" in plan


@pytest.mark.parametrize("seed", range(4))
def test_each_comes_once_and_in_order_whenever_its_wake_up_comes(link, seed):
    chance, ids, withdrawn, used = random.Random(seed), [], set(), []

    def hold(to="ue:car"):
        ids.append(link.hold(to))

    def take():
        if link.copies:
            used.append(link.take(chance.choice([-1, -1, -1, 0])))

    def withdraw():
        for pk in ids[-1:]:
            withdrawn.add(pk)
            deliveries.stop(Delivery.objects.filter(pk=pk))

    elsewhere = [hold, take, withdraw, lambda: (hold(), take()), lambda: hold("geo:town"), link.copies.clear]
    weights = [2, 3, 0.5, 8, 1, 0.5]
    link.during_read = lambda: chance.random() < 0.3 and chance.choices(elsewhere, weights)[0]()
    for act in chance.choices([*elsewhere, link.call, link.answer, link.connect], [*weights, 3, 9, 1], k=250):
        act()
    link.during_read = lambda: None
    link.call()
    while link.flights:
        link.answer()

    arrivals = list(dict.fromkeys(pk for wire in link.wires for pk in wire.ids))
    assert arrivals == sorted(arrivals)
    assert set(ids) - withdrawn <= set(Receipt.objects.values_list("delivery", flat=True))
    assert all(len(wire.ids) == len(set(wire.ids)) for wire in link.wires)
    assert min(used.count(True), used.count(False)) >= 10
