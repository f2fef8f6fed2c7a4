"""Vehicles that move among live hazards get each once, and their moving costs no query."""

import random
from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.access.link import answers, live_areas, outgoing, places
from apps.core.clients.services import create_client, set_enabled
from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery, Group
from apps.core.devices.services import deliveries, groups
from apps.vae.message_delivery.models import RelayedMessage
from tests.support.hub import SteppedLink

pytestmark = pytest.mark.django_db(transaction=True)
SMALL = 4 * 3 * (live_areas.OVERHEAD + 100)  # Room for three of one client's deliveries.


def spot(number):
    """Spots are 1.1 km apart."""
    return 48 + number / 100, 11.0


def circle(number, radius=100):
    return "geo:{:.2f},{};u={}".format(*spot(number), radius)


@pytest.fixture
def sender(monkeypatch):
    monkeypatch.setattr(answers, "ENOUGH", 1)  # Both would set a timer, which needs an event loop.
    monkeypatch.setattr(places.Places, "_later", lambda *_: None)
    return create_client("app", "app")[0]


@pytest.fixture
def hold(sender):
    def hold(geo_id, count=1, **to):
        columns = {"address": address(geo_id=geo_id, **to), "geo_id": geo_id, "service_id": "37"}
        columns |= {"client_id": sender.pk, "hold_until": timezone.now() + timedelta(hours=1)}
        drafts = [
            deliveries.draft(RelayedMessage, None, {"type": "downlink"}, **columns) for _ in range(count)
        ]
        deliveries.hold(*drafts)
        return [draft.pk for draft in drafts]

    return hold


@pytest.fixture
def link(sender):
    return SteppedLink()


def frames_read(act):
    """The number of queries that read deliveries' frames, or a device's answers."""
    with CaptureQueriesContext(connection) as queries:
        act()
    selects = [query["sql"] for query in queries if query["sql"].lstrip().startswith("SELECT")]
    return sum('"frame"' in sql or "devices_receipt" in sql for sql in selects)


def test_entering_an_area_needs_no_round_and_no_query(link, hold, django_assert_num_queries):
    hazards = [hold(circle(number))[0] for number in range(20)]
    car = link.connect()

    with django_assert_num_queries(0):
        for number in [*range(20), *range(20)]:
            car.move(*spot(number))

    assert car.got == hazards
    assert frames_read(link.round) == 0


@pytest.mark.parametrize("room", [live_areas.ROOM, 0])
def test_moving_during_every_read_holds_back_neither_the_backlog_nor_a_new_hazard(hold, monkeypatch, room):
    monkeypatch.setattr(live_areas, "ROOM", room)
    for number in range(10):
        hold(circle(number))
    link = SteppedLink()
    car, numbers = link.connect(), iter(range(1, 10))
    car.move(*spot(0))
    link.during_read = lambda: car.move(*spot(next(numbers)))
    [waiting] = hold("", ue_id="car")
    link.hub.catch_up(car.session)

    link.round()
    [new] = hold(circle(5, radius=20_000))
    link.round()

    assert {waiting, new} <= set(car.got)


@pytest.mark.parametrize("count", [200, 2000])
def test_connecting_inside_many_hazards_takes_one_read(link, hold, count):
    hazards = hold(circle(0), count)
    for _ in range(3):
        link.round()
    cars = []

    def connect():
        cars.append(link.connect())
        cars[0].move(*spot(0))
        while cars[0].session.outgoing.flights:
            cars[0].answer()

    assert frames_read(connect) == 1
    assert cars[0].got == hazards


def test_what_a_vehicle_has_answered_on_another_link_is_not_sent_again(link, hold):
    answered = hold(circle(0))
    first = link.connect()
    first.move(*spot(0))
    link.settle(first)
    unanswered = hold(circle(0))
    link.round()
    assert first.got == answered + unanswered

    second = SteppedLink().connect()
    second.move(*spot(0))

    assert second.got == unanswered


def test_message_for_an_absent_vehicle_in_an_area_reaches_it_there(link, hold):
    own = hold(circle(1), ue_id="car")
    link.round()
    car, other = link.connect(), link.connect("other")

    assert frames_read(lambda: (other.move(*spot(1)), car.move(*spot(0)), link.round())) == 0
    car.move(*spot(1))
    car.move(*spot(2))
    link.round()

    assert (car.got, other.got) == (own, [])


def test_groups_hazard_is_for_those_who_are_members_when_they_enter(link, hold):
    group = Group.objects.create(group_id="convoy")
    groups.set_members(group, ["member", "leaver"])
    hazard = hold(circle(0), group_id="convoy")
    cars = [link.connect(ue_id) for ue_id in ("member", "leaver", "joiner", "stranger")]
    cars[2].move(*spot(0))

    groups.set_members(group, ["member", "joiner"])
    link.settle()
    for car in cars:
        car.move(*spot(0))

    assert [car.got for car in cars] == [hazard, [], hazard, []]


@pytest.mark.parametrize("rounds_between", [0, 1])
def test_enabling_a_client_brings_what_it_holds_to_connected_vehicles(link, hold, sender, rounds_between):
    held = [*hold(circle(0)), *hold("", ue_id="car"), *hold(circle(0), ue_id="car")]
    later = hold(circle(1))
    link.round()
    set_enabled(sender, False)
    link.round()
    car = link.connect()
    car.move(*spot(0))
    link.settle(car)
    assert car.got == []

    for enabled in (True, False, True):
        set_enabled(sender, enabled)
        if rounds_between and not enabled:
            link.round()
    link.settle(car)
    car.move(*spot(1))

    assert car.got == held + later


def test_one_client_cannot_take_all_the_room(hold, monkeypatch):
    monkeypatch.setattr(live_areas, "ROOM", SMALL)
    hold(circle(0), 20)
    [others] = hold(circle(0))
    Delivery.objects.filter(pk=others).update(client=create_client("other", "app")[0])

    kept = SteppedLink().hub.backlogs.live.kept

    assert others in kept
    assert len(kept) == 4


def test_what_has_ended_leaves_the_memory(link, hold):
    hazards = hold(circle(0), 300) + hold(circle(1), ue_id="car")
    car = link.connect()
    car.move(*spot(0))
    link.settle(car)
    live = link.hub.backlogs.live

    deliveries.stop(Delivery.objects.filter(pk__in=hazards[:100]))
    link.round()
    assert len(live.kept) == 200
    live.expire(timezone.now().timestamp() + 7200)
    link.hub.backlogs.forget_ended(car.session)

    assert not any([live.kept, live._areas, live._of_resource, live._size, car.session.outgoing.known])


@pytest.mark.parametrize("room", [live_areas.ROOM, SMALL, 0])
@pytest.mark.parametrize("seed", range(6))
def test_any_drive_gives_each_hazard_that_was_entered_exactly_once(hold, monkeypatch, room, seed):
    """With little room, some hazards come from memory and some from the database."""
    monkeypatch.setattr(live_areas, "ROOM", room)
    monkeypatch.setattr(outgoing, "WINDOW", 2)
    monkeypatch.setattr(outgoing, "BACKLOG", 4)
    chance, link = random.Random(seed), SteppedLink()
    car, here, earlier = link.connect(), None, []
    live, owed = {number: [] for number in range(6)}, set()

    for _ in range(80):
        step = chance.choice(["move", "move", "raise", "raise", "answer", "round", "end", "reconnect"])
        number = chance.randrange(6)
        if step == "move":
            car.move(*spot(here := number))
        elif step == "raise":
            live[number] += hold(
                circle(number), chance.randint(1, 3), **chance.choice([{}, {"ue_id": "car"}])
            )
            link.round()
        elif step == "answer":
            car.answer()
        elif step == "round":
            link.round()
        elif step == "end" and live[number]:
            link.settle(car)
            deliveries.stop(Delivery.objects.filter(pk=live[number].pop()))
            link.round()
        elif step == "reconnect":
            link.settle(car)
            link.hub.detach(car.session)
            earlier += car.got
            car, here = link.connect(), None
        owed.update(live.get(here, ()))
    link.settle(car)

    assert sorted(earlier + car.got) == sorted(owed)
