"""Which position routes a vehicle's messages. tests/access/test_mqtt.py has what only a broker adds."""

import asyncio
import itertools
import json
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.access.link import frames, places
from apps.access.link.batches import Batches
from apps.access.link.session import Session
from apps.core.devices.services import positions
from apps.core.geo.quadkeys import tile_at
from tests.support.parties import from_now
from tests.support.patient import PATIENT
from tests.support.waiting import eventually

PARIS, BERLIN = (48.8566, 2.3522), (52.52, 13.405)


def area(place):
    return tile_at(*place)[:15]


def report(vehicle, place, **fields):
    return vehicle.do("position", lat=place[0], lon=place[1], **fields)


def stored(server, vehicle, *columns):
    [row] = server.rows("devices.Device", *columns, ue_id=vehicle.ue_id)
    return tuple(row.values())


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"speed": -1, "heading": -1}, (None, None)),
        ({"speed": None, "heading": None}, (None, None)),
        ({"speed": 12.5, "heading": 360.1}, (12.5, None)),
        ({"speed": 163.83, "heading": 0}, (None, 0)),
        ({"speed": 8191 * 0.02, "heading": 655.35}, (None, None)),
        ({"speed": 16383, "heading": 360}, (None, 360)),
        ({"speed": float("nan"), "heading": float("-inf")}, (None, None)),
    ],
)
def test_unknown_speed_or_heading_does_not_cost_the_position(server, vehicle, fields, expected):
    report(vehicle, BERLIN, speed=1, heading=2)

    report(vehicle, PARIS, **fields)

    assert stored(server, vehicle, "lat", "lon", "speed", "heading") == (*PARIS, *expected)


def test_position_without_a_fix_is_acknowledged_and_ignored(
    server, app, subscription, vehicle, assert_no_downlink
):
    app.send(subscription, "in the Atlantic", geoId=area((0, 0)))
    report(vehicle, PARIS)

    assert set(report(vehicle, (0, -0.0))) == {"type", "id"}

    app.send(subscription, "here", geoId=area(PARIS))
    assert vehicle.texts() == ["here"]
    assert stored(server, vehicle, "lat", "lon") == PARIS
    report(vehicle, (0, 9.5))  # The equator alone is a place.
    assert stored(server, vehicle, "lat", "lon") == (0, 9.5)


@pytest.mark.parametrize("reconnects", [False, True])
def test_buffered_positions_do_not_undo_the_live_one(
    server, app, subscription, vehicle, new_vehicle, assert_no_downlink, reconnects
):
    app.send(subscription, "in the tunnel", geoId=area(PARIS))
    report(vehicle, BERLIN, time=from_now(-1))
    if reconnects:
        vehicle.close()
        vehicle = new_vehicle(vehicle.ue_id)

    for age in (20, 40, 60):
        report(vehicle, PARIS, time=from_now(-age))

    assert_no_downlink(vehicle)
    app.send(subscription, "here", geoId=area(BERLIN))
    assert vehicle.texts() == ["here"]
    assert stored(server, vehicle, "lat", "lon") == BERLIN


@pytest.mark.parametrize("wrong", ["2099-01-01T00:00:00Z", "1970-01-01T00:00:07Z", "2007-05-10T08:00:00Z", 0])
def test_clock_that_is_plainly_wrong_counts_as_now(server, vehicle, wrong):
    report(vehicle, BERLIN)

    report(vehicle, PARIS, time=wrong)
    assert stored(server, vehicle, "lat", "lon") == PARIS

    report(vehicle, BERLIN, time=from_now(0))
    assert stored(server, vehicle, "lat", "lon") == BERLIN


@pytest.mark.parametrize("time", ["yesterday", "2026-01-01T10:00:00", True, {}, 1e300])
def test_unreadable_time_counts_as_now_and_is_named(server, vehicle, time):
    assert "/time is not an RFC 3339 time" in report(vehicle, PARIS, time=time)["warning"]
    assert stored(server, vehicle, "lat", "lon") == PARIS


@pytest.mark.any_mode
@pytest.mark.parametrize(
    "time",
    [
        "2026-03-01T12:00:00Z",
        "2026-03-01t13:00:00.000000000+01:00",
        "2026-03-01 12:00:00+00:00",
        "2026-03-01T07:00:00.000-0500",
        1772366400,
        1772366400000.0,
    ],
)
def test_times_are_read_as_units_write_them(time):
    assert frames.read_time(time) == datetime(2026, 3, 1, 12, tzinfo=UTC)


@pytest.mark.own_server(**PATIENT)
class TestReturn:
    @pytest.mark.parametrize("closes", [True, False], ids=["after leaving", "replacing its connection"])
    def test_vehicle_that_has_travelled_gets_only_what_is_for_its_new_place(
        self, server, app, subscription, vehicle, new_vehicle, assert_no_downlink, closes
    ):
        report(vehicle, PARIS)
        if closes:
            vehicle.close()
            server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")
        old = app.send(subscription, "old place", geoId=area(PARIS))
        app.send(subscription, "new place", geoId=area(BERLIN))

        back = new_vehicle(vehicle.ue_id)
        back.round_trip().round_trip()  # Its backlog has been read.
        report(back, BERLIN)

        assert back.texts() == ["new place"]
        assert_no_downlink(back)
        assert server.rows("devices.Delivery", "result", uid=old.rsplit("/", 1)[1]) == [{"result": ""}]


def test_fresh_position_from_before_counts_for_uplinks_at_once_and_for_downlinks_soon(
    app, service, callback, vehicle, new_vehicle
):
    subscription = app.subscribe(service, callback.uri, geoId=area(PARIS))
    report(vehicle, PARIS)
    vehicle.close()

    back = new_vehicle(vehicle.ue_id)
    assert back.uplink(service, "from the same place")["type"] == "ack"
    app.send(subscription, "still here", geoId=area(PARIS))

    assert back.texts() == ["still here"]


def test_position_that_is_stale_when_it_comes_routes_nothing_and_is_set_apart(
    app, service, callback, operator, vehicle, new_vehicle, assert_no_downlink
):
    subscription = app.subscribe(service, callback.uri, geoId=area(PARIS))
    app.send(subscription, "long passed", geoId=area(PARIS))
    other = new_vehicle()
    report(other, (PARIS[0] + 1, PARIS[1]), heading=90, time=from_now(-180))

    assert "routes nothing" in report(vehicle, PARIS, time=from_now(-3 * 3600))["warning"]

    assert_no_downlink(vehicle)
    assert vehicle.uplink(service, "from nowhere")["problem"]["status"] == 404
    assert "3 h (stale)" in operator.read("devices/device/", q=vehicle.ue_id)
    shown = operator.http.get("/admin/map/vehicles.json?bbox=2,48,3,50").json()
    details = {row[1]: own for row, own in zip(shown["vehicles"], shown["details"], strict=True)}
    assert (details[vehicle.ue_id], details[other.ue_id]) == ([None, False, "3 h"], [90, True, "3 min"])


def test_position_lasts_as_long_as_its_connection_and_subscribed_areas_for_ever(
    server,
    app,
    service,
    subscription,
    operator,
    new_vehicle,
    new_xml_vehicle,
    assert_no_downlink,
):
    parked, gone, back, xml, absent = (new_vehicle().park(*PARIS) for _ in range(5))
    gone.do("subscribe", geoId=service)
    for each in (gone, back, xml, absent):
        each.close()
    back, xml = new_vehicle(back.ue_id), new_xml_vehicle(xml.ue_id)
    group = operator.set_group(service, [parked.ue_id, absent.ue_id])
    eventually(lambda: "(stale)" in operator.read("devices/device/", q=absent.ue_id))
    gone = new_vehicle(gone.ue_id)

    app.send(subscription, "area", geoId=area(PARIS))
    to_group = app.send(subscription, "group", groupId=group, geoId=area(PARIS))
    app.send(subscription, "subscribed", geoId=service)
    app.send(subscription, "marker", ueId=xml.ue_id)

    assert parked.texts(2) == ["area", "group"]
    assert gone.texts() == ["subscribed"]
    assert xml.texts() == ["marker"]
    assert_no_downlink(gone, back)
    server.wait_for("devices.Delivery", uid=to_group.rsplit("/", 1)[1], result="SUCCESS")
    assert "(stale)" not in operator.read("devices/device/", q=parked.ue_id)


@pytest.mark.any_mode
@given(st.permutations(range(1, 7)), st.sets(st.integers(0, 5)))
def test_newest_position_wins_in_any_order(ages, without_fix):
    now, session = datetime.now(UTC), Session(SimpleNamespace(write=None))
    tracker = places.Places(Batches(asyncio.Event()), lambda _: None)
    for number, age in enumerate(ages):
        lat = 0 if number in without_fix else age
        if position := positions.reported("car", "", lat, 0, time=now - timedelta(seconds=age)):
            tracker.report(session, position)

    with_fix = itertools.compress(ages, (number not in without_fix for number in range(6)))
    assert session.lat == min(with_fix, default=None)


@pytest.mark.any_mode
def test_only_speed_and_heading_may_be_nan():
    with pytest.raises(Exception, match="not JSON"):
        frames.read(json.dumps({"lat": float("nan"), "speed": float("nan")}).encode())
