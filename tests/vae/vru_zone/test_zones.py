from datetime import UTC, datetime
from xml.etree import ElementTree

import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from apps.core.devices.services.positions import Position
from apps.core.sbi import areas
from apps.vae.vru_zone.crossings import seconds_to_cross
from apps.vae.vru_zone.frames import corners
from tests.support import configurations
from tests.support.configurations import METRE, ZONES, content, id_of, until
from tests.support.markers import all_requests
from tests.support.parties import from_now, unique
from tests.support.waiting import eventually

WALKERS = {"ueTypes": ["PEDESTRIAN"], "zoneType": "STATIC"}


@pytest.fixture
def new_zone(create, seeing, place, callback):
    return lambda **more: create(ZONES, configurations.zone(place, callback.uri, **more), seeing)


def heard(callback, number):
    return [(each["ueId"], "duration" in each["enterLeaveInfo"]) for each in callback.wait_for(number)]


def test_pedestrian_who_dithers_across_a_polygon_is_one_entry_and_one_exit(
    server, new_zone, new_car, place, callback, assert_no_downlink
):
    points = [
        {"lon": place.lon + x / 1000, "lat": y * METRE} for x, y in ((-1, 0), (1, 0), (1, 70), (-1, 70))
    ]
    area = {"shape": "POLYGON", "pointList": points}
    uri = new_zone(areaOfInterest=area, vruZoneInfo=WALKERS, vruZoneId="school")
    walker = place.put(new_car(ueType="PEDESTRIAN"), -20, 1, speed=1.4, heading=0)

    assert content(walker.receive()) == {
        "type": "zone",
        "configId": id_of(uri),
        "vruZoneId": "school",
        "vruZoneInfo": WALKERS,
        "area": area,
        "supportedMsgs": ["VAM"],
        "active": True,
    }
    place.put(walker, -1, 2, -4, 1, 35, 69, 72, 68, 74, 77, 73, 71, 90, heading=44)
    assert walker.receive()["active"] is False

    assert_no_downlink(walker)
    entry, leaving = all_requests(server, callback)
    assert entry.body == {
        "ueId": walker.ue_id,
        "vruZoneId": "school",
        "vruZoneInfo": WALKERS,
        "enterLeaveInfo": {"time": entry.body["enterLeaveInfo"]["time"], "duration": 50},
        "mobilityInfo": {"speed": 1.4, "direction": "NORTH"},
    }
    assert (list(leaving.body["enterLeaveInfo"]), leaving.body["mobilityInfo"]) == (
        ["time"],
        {"direction": "NORTHEAST"},
    )
    assert uri in entry.headers["Link"]


def test_coarse_fix_causes_no_crossing_until_a_better_one_decides(server, new_zone, new_car, place, callback):
    new_zone(areaOfInterest=place.circle(50))
    car = place.put(new_car(), 0, accuracy=2500, speed=1)
    place.put(car, 0, accuracy=8, speed=2)
    assert car.receive()["active"]

    place.put(car, 890, accuracy=2500, speed=3)
    place.put(car, 0, accuracy=8, speed=4)
    place.put(car, 890, accuracy=float("inf"), speed=5)
    place.put(car, 890, accuracy=2500, speed=6)
    place.put(car, 890, accuracy=8, speed=7)

    assert not car.receive()["active"]
    assert [each.body["mobilityInfo"]["speed"] for each in all_requests(server, callback)] == [2, 7]


def test_coarse_fix_routes_warnings_and_an_odd_accuracy_is_said(app, subscription, new_car, place):
    car = new_car()
    assert "/accuracy" in car.do("position", **place.north(9000), accuracy="high")["warning"]
    place.put(car, 0, accuracy=2500)

    app.send(subscription, "ice", geoId=f"geo:0,{place.lon};u=50")

    assert car.texts() == ["ice"]


def test_only_the_named_types_and_devices_count(
    server, new_zone, new_car, place, callback, assert_no_downlink
):
    car, stranger, walker = new_car(), new_car(ueType="PEDESTRIAN"), new_car(ueType="pedestrian")
    new_zone(vruZoneInfo=WALKERS, ueIdsList=[car.ue_id, walker.ue_id])

    for device in (car, stranger, walker):
        place.put(device, 0)

    assert walker.receive()["active"] is True
    assert_no_downlink(car, stranger)
    assert [each.body["ueId"] for each in all_requests(server, callback)] == [walker.ue_id]


def test_unknown_ue_type_counts_as_a_vehicle_and_says_so(connect):
    assert "counts as V2X" in connect().do("register", ueId=unique("car"), ueType=7)["warning"]


@pytest.mark.parametrize("change", ["area", "types", "ids", "start"])
def test_change_that_leaves_out_a_standing_device_is_its_exit(seeing, new_zone, car, place, callback, change):
    place.put(car, 0)
    uri = new_zone()
    assert car.receive()["active"] is True
    changes = {
        "area": {"areaOfInterest": place.circle(north=1000)},
        "types": {"vruZoneInfo": WALKERS},
        "ids": {"ueIdsList": ["another"]},
        "start": {"timeValidity": {"startTime": from_now(3600)}},
    }

    assert seeing.patch(uri, changes[change]).status_code == 200

    until(car, active=False)
    assert heard(callback, 2) == [(car.ue_id, True), (car.ue_id, False)]


def test_it_begins_at_its_start_time_and_ends_at_its_end_time(seeing, new_zone, car, place, callback):
    place.put(car, 0)
    start = from_now(2)
    uri = new_zone(timeValidity={"startTime": start})

    assert car.receive()["active"] is True
    assert datetime.now(UTC).timestamp() >= datetime.fromisoformat(start).timestamp() - 0.001
    assert heard(callback, 1) == [(car.ue_id, True)]

    eventually(lambda: seeing.patch(uri, {"timeValidity": {"endTime": from_now(1)}}).status_code == 200)
    assert "endTime" in until(car, active=False)
    assert seeing.http.get(uri).status_code == 404


def test_client_that_loses_the_right_hears_no_more(server, operator, seeing, new_zone, car, place, callback):
    new_zone()
    operator.post(f"clients/client/{seeing.pk}/change/", name=seeing.name, role="app")

    place.put(car, 0)

    assert car.receive()["active"] is True  # Stored together with any notification.
    assert all_requests(server, callback) == []


@pytest.mark.parametrize("xsd", [False, True])
def test_v1ae_vehicle_that_is_named_gets_a_polygon_around_it(
    server, seeing, new_zone, new_xml_vehicle, place, callback, xsd, assert_no_downlink
):
    early, late_id = new_xml_vehicle(xsd=xsd), unique("car")
    uri = new_zone(
        ueIdsList=[early.ue_id, late_id], vruAppReqs={"supportedMsgs": ["VAM"], "appQosReq": {"pqi": 21}}
    )
    early.receive()
    late = new_xml_vehicle(late_id, xsd=xsd)

    told = late.receive()

    assert ElementTree.fromstring(late.last.raw)[0].tag.endswith("}VRU-zone-configuration-info-notification")
    assert told.items() >= {"v2x-service-id": "638", "reliability": "99.99", "delay": "20000"}.items()
    coded = [int(each) for each in told["threebytes"].split()]
    lons = [(each - 2**24) * 360 / 2**24 for each in coded[::2]]
    lats = [(each % 2**23) * 90 / 2**23 * (-1 if each >> 23 else 1) for each in coded[1::2]]
    assert shapely.Polygon(zip(lons, lats, strict=True)).covers(areas.outline(place.circle()))
    seeing.patch(uri, {"ueIdsList": None})
    assert (late.receive()["active"], early.receive()["active"]) == ("false", "false")
    assert all_requests(server, callback) == []


def test_zone_is_on_the_map(operator, new_zone, place):
    new_zone(vruZoneId="school")
    view = {"bbox": f"{place.lon - 0.0005},-0.001,{place.lon + 0.0005},0.001"}

    features = operator.http.get("/admin/map/shapes.json", params=view).json()["features"]

    assert [
        each["properties"]["name"] for each in features if each["properties"].get("layer") == "VRU zone"
    ] == ["school"]


POINTS = st.fixed_dictionaries({"lat": st.floats(-80, 80), "lon": st.floats(-170, 170)})


@pytest.mark.any_mode
@given(POINTS, st.integers(5, 5000), st.integers(5, 5000), st.integers(0, 180))
def test_v1ae_polygon_encloses_any_ellipse(point, major, minor, turn):
    axes = {"semiMajor": major, "semiMinor": minor, "orientationMajor": turn}
    area = {"shape": "POINT_UNCERTAINTY_ELLIPSE", "point": point, "uncertaintyEllipse": axes, "confidence": 1}

    assert 3 <= len(corners(area)) <= 15
    assert (
        shapely.Polygon(corners(area))
        .buffer(max(major, minor) ** 2 * METRE / 1e6)
        .covers(areas.outline(area))
    )


@pytest.mark.any_mode
@given(POINTS, st.floats(0, 360), st.floats(0.5, 50))
def test_time_from_the_centre_of_a_circle_is_its_radius_over_the_speed(point, heading, speed):
    shape = areas.outline({"shape": "POINT_UNCERTAINTY_CIRCLE", "point": point, "uncertainty": 200})
    position = Position("a", "c", point["lat"], point["lon"], speed, heading, datetime.now(UTC))

    assert seconds_to_cross(shape, position) == pytest.approx(200 / speed + 0.5, abs=0.5 + 2 / speed)
    assert seconds_to_cross(shape, position._replace(heading=None)) == 0
