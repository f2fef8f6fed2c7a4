import pytest
from django.db import transaction
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.devices.models import Device
from apps.core.geo.circles import Circle
from apps.core.geo.shapes import WGS84
from apps.vae import coordinates
from apps.vae.hd_map.neighbours import Neighbourhood
from tests.support.configurations import HD_MAPS, content, id_of
from tests.support.markers import all_requests
from tests.support.parties import from_now
from tests.support.waiting import eventually


@pytest.fixture
def follow(create, seeing, callback):
    return lambda host: create(HD_MAPS, {"ueId": host.ue_id, "range": 100, "notifUri": callback.uri}, seeing)


def decoded(text):
    lat, lon = int(text[2:8], 16), int(text[8:14], 16)
    return (lat % 2**23) * 90 / 2**23 * (-1 if lat >> 23 else 1), (lon - (lon >> 23 << 24)) * 360 / 2**24


def wait_for_list(callback, *wanted):
    def latest():
        entries = callback.accepted[-1].body["nearbyUeInfo"] if callback.accepted else []
        found = [(each["nearbyUeId"], each["distance"]) for each in entries]
        return found == [(device.ue_id, metres) for device, metres in wanted] and entries

    return eventually(latest)


def test_those_in_range_are_told_with_distances_as_they_come_and_go(
    follow, new_car, place, callback, assert_no_downlink
):
    host, near, far = (place.put(new_car(), metres) for metres in (0, 50, 500))
    uri = follow(host)

    entries = wait_for_list(callback, (host, 0), (near, 50))

    lat, lon = decoded(entries[1]["location"]["eutraLocation"]["geographicalInformation"])
    assert WGS84.inv(lon, lat, place.lon, place.north(50)["lat"])[2] < 3
    asked = {"type": "reporting", "configId": id_of(uri), "interval": 1, "active": True}
    assert content(host.receive()) == content(near.receive()) == asked
    assert_no_downlink(far)

    place.put(far, -20)
    wait_for_list(callback, (host, 0), (far, 20), (near, 50))
    assert far.receive()["active"] is True
    place.put(host, 1000)
    wait_for_list(callback, (host, 0))
    assert (near.receive()["active"], far.receive()["active"]) == (False, False)
    assert_no_downlink(host)


def test_nothing_is_told_without_a_position_or_without_news(server, follow, new_car, place, callback):
    placeless, parked, marker = new_car(), place.put(new_car(), 0), place.put(new_car(), 5000)
    uris = [follow(each) for each in (placeless, parked, marker)]
    callback.wait_for(2)

    place.put(parked, 0)
    place.put(marker, 5100)

    callback.wait_for(3)
    assert sorted(uris.index(each.body["resourceUri"]) for each in all_requests(server, callback)) == [
        1,
        2,
        2,
    ]


def test_old_position_counts_only_for_a_vehicle_that_stands_and_is_connected(
    follow, new_car, place, callback
):
    host = place.put(new_car(), 0)
    parked = place.put(new_car(), 10, time=from_now(-60), speed=0)
    place.put(new_car(), 20, time=from_now(-60), speed=15)
    place.put(new_car(), 30, time=from_now(-60)).close()

    follow(host)

    wait_for_list(callback, (host, 0), (parked, 10))


def test_newer_list_replaces_one_that_could_not_be_sent(server, follow, car, place, callback):
    callback.answer = lambda request: 503
    uri = follow(place.put(car, 0))
    old = callback.wait_for_requests(1)[0].body
    [first] = server.rows("outbox.Notification", "pk", resource=id_of(uri))

    place.put(car, 300)
    eventually(lambda: server.rows("outbox.Notification", "pk", resource=id_of(uri)) != [first])
    server.wait_for("outbox.Attempt", notification__resource=id_of(uri))
    callback.script()

    assert callback.wait_for(1) != [old]
    assert len(server.rows("outbox.Notification", "pk", resource=id_of(uri))) == 1


def test_v1ae_host_is_asked_to_report(seeing, follow, new_xml_vehicle):
    host = new_xml_vehicle().agree()
    uri = follow(host)

    assert (
        host.receive().items()
        >= {"": "subscribe-dynamic-info", "reporting-configuration": "interval=1"}.items()
    )
    seeing.http.delete(uri)
    assert host.receive()["reporting-configuration"] == "none"


@pytest.mark.any_mode
def test_known_point_is_coded_as_ts_23_032_has_it():
    assert coordinates.as_point(48.1635, 11.5644) == "10447FCB08393C00"


@pytest.mark.any_mode
@given(st.floats(-90, 90), st.floats(-180, 180))
def test_any_point_decodes_to_within_3_m(lat, lon):
    back = decoded(coordinates.as_point(lat, lon))

    assert WGS84.inv(lon, lat, back[1], back[0])[2] < 3


@pytest.mark.django_db
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
@given(
    st.sampled_from([(0, 0), (48, 179.9999), (-33, -180), (89.9995, 10), (70, 20)]),
    st.lists(st.tuples(st.integers(0, 359), st.integers(0, 600)), max_size=12),
    st.integers(0, 400),
)
def test_neighbours_are_those_within_the_distance_anywhere_on_earth(centre, offsets, metres):
    with transaction.atomic():
        for number, (azimuth, far) in enumerate(offsets):
            lon, lat, _ = WGS84.fwd(centre[1], centre[0], azimuth, far + 0.3)
            Device.objects.create(ue_id=str(number), lat=lat, lon=lon, position_at=timezone.now())
        circle = Circle(*centre, metres)

        found = [int(far) for far, _ in Neighbourhood([circle]).within(circle, 5)]

        assert found == sorted(far for _, far in offsets if far < metres)[:5]
        transaction.set_rollback(True)
