"""Which awareness messages a device gets when it cannot get all, and what the relay keeps."""

import asyncio
import time
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.access.link.awareness import relay
from apps.access.link.awareness.hearing import Hearing
from apps.access.link.awareness.messages import LIFETIME, Message
from apps.access.link.awareness.thinning import Candidates, Entry, in_space
from apps.access.link.directory import Addressee, Directory
from apps.access.websocket.hearing import WINDOW, SocketHearing
from apps.core.geo import quadkeys
from apps.core.geo.circles import Circle
from apps.core.geo.shapes import WGS84
from apps.core.geo.whereabouts import Whereabouts
from apps.core.runtime.monitoring import metrics

pytestmark = pytest.mark.any_mode
HERE = 48.0, 11.0


def cam(sender, metres, service="36", origin=HERE, bearing=0):
    lon, lat, _ = WGS84.fwd(origin[1], origin[0], bearing, metres)
    message = Message.new("kind", sender, Circle(lat, lon, 500), {"serviceId": service})
    message.until += 600  # No test is to depend on its own speed.
    return message


SIZE = len(cam("a", 0).frame)


class Ear(Hearing):
    def __init__(self, free):
        super().__init__()
        self.free, self.got = free, []

    def room(self, now):
        return self.free

    def send(self, messages, now):
        self.got += messages


class Road:
    def __init__(self):
        self.directory = Directory()
        self.relay = relay.Relay(self.directory)

    def park(self, ue_id="me", place=HERE, free=10**6):
        device = self.directory.by_ue.get(ue_id) or Addressee(ue_id, frozenset(["36"]), {})
        device.whereabouts = Whereabouts(frozenset(), quadkeys.tile_at(*place), place)
        device.hearing = device.hearing or Ear(free)
        self.directory.file(device)
        return device.hearing

    def pass_on(self, *messages):
        async def serve():
            for tile in list(self.relay._due):
                await self.relay._serve(tile)
            await self.relay._sweep()

        for message in messages:
            self.relay._take(message)
        asyncio.run(serve())


@pytest.fixture
def counted(monkeypatch):
    counts = Counter()
    monkeypatch.setattr(
        metrics, "count", lambda name, labels="", amount=1: counts.update({labels or name: amount})
    )
    return counts


def test_device_with_room_gets_all_of_its_services_in_reach_but_its_own(counted):
    ear = (road := Road()).park()
    wanted = [cam("a", 499), cam("b", 10), cam("a", 498)]

    road.pass_on(cam("me", 0), cam("c", 501), cam("d", 5, service="639"), *wanted)

    assert ear.got == wanted
    assert counted == {"relayed": 3}


def test_device_that_is_behind_gets_the_newest_of_the_nearest_senders(counted):
    ear = (road := Road()).park(free=0)
    old, far, near, middle = cam("near", 1), cam("far", 400), cam("near", 20), cam("middle", 200)
    road.pass_on(old, far)
    road.pass_on(near, middle)

    ear.free = 2 * SIZE
    road.pass_on()
    road.pass_on()

    assert ear.got == [near, middle]
    assert counted == {"relayed": 2, "thinned": 2}


def test_what_has_grown_old_is_dropped_and_counted_and_forgotten(counted):
    road = Road()
    deaf, late = road.park("deaf", free=0), road.park("late", free=0)
    road.pass_on(*(messages := [cam(str(number), number) for number in range(5)]))

    for message in messages:
        message.until = time.time() - LIFETIME
    late.free = 10**6
    road.pass_on()

    assert deaf.got == late.got == []
    assert counted == {"stale": 10}
    assert not any([road.relay._tiles, road.relay._entries, road.relay._newest, road.relay._size])


def test_memory_is_bounded(counted, monkeypatch):
    monkeypatch.setattr(relay, "MAX_BYTES", 10 * (SIZE + relay.OVERHEAD))
    (road := Road()).park(free=0)

    road.pass_on(*(cam(str(number), 1) for number in range(25)))

    assert (len(road.relay._entries), counted) == (10, {"memory": 15})


def test_device_that_moves_to_another_tile_gets_nothing_twice():
    road, there = Road(), (48.004, 11.0)
    ear = road.park()
    road.park("other", there, free=0)
    road.pass_on(first := cam("a", 200))

    road.park(place=there)
    road.pass_on(second := cam("a", 200))

    assert ear.got == [first, second]


@given(
    st.floats(-84, 84), st.sampled_from([-180, -0.001, 11, 179.999]), st.floats(0, 360), st.integers(0, 1000)
)
def test_reach_is_the_distance_on_the_ellipsoid_anywhere(lat, lon, bearing, metres):
    ear = (road := Road()).park(place=(lat, lon))

    road.pass_on(cam("a", metres + 0.5, origin=(lat, lon), bearing=bearing))

    assert len(ear.got) == (metres < 500)


def test_message_larger_than_any_window_still_leaves():
    message = cam("a", 1)
    candidates = Candidates([Entry(1, message, in_space(message.lat, message.lon))], time.time())

    assert candidates.choose("me", frozenset(["36"]), HERE, 0, room=1) == ([message], 0, 0)


class TestSocket:
    @pytest.fixture
    def wire(self):
        pings = []
        transport = SimpleNamespace(get_write_buffer_size=lambda: 0)
        return SimpleNamespace(
            transport=transport, write_framed=lambda _: None, ping=pings.append, pings=pings
        )

    @staticmethod
    def fill(hearing, now):
        sent = 0
        while hearing.room(now):
            hearing.send([message := cam("a", 1)], now)
            sent += len(message.for_sockets)
        return sent

    def test_nothing_more_leaves_until_a_pong_shows_that_it_was_read(self, wire):
        hearing = SocketHearing(wire)
        assert 0 < self.fill(hearing, 1) <= WINDOW
        hearing.confirm(wire.pings.pop())
        assert self.fill(hearing, 1)

        for pong in ("p-1", "read-", "read-²"):
            hearing.confirm(pong)
        assert not hearing.room(100)
        hearing.confirm(wire.pings[-1])  # It answers only the latest.
        assert hearing.room(100) == WINDOW

    def test_device_that_never_answers_a_ping_gets_a_window_in_each_lifetime(self, wire):
        hearing = SocketHearing(wire)

        assert [bool(self.fill(hearing, now)) for now in (1, 2, 1.1 + LIFETIME)] == [True, False, True]
