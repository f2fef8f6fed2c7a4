import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from apps.access.link.awaited import Awaited
from apps.core.geo import circles, quadkeys
from apps.core.geo.whereabouts import Whereabouts, search_keys, single_key

pytestmark = pytest.mark.any_mode

EARTH = Geod(ellps="WGS84")
latitudes = st.floats(-90, 90) | st.sampled_from([-90, -89.999, -85.06, 0, 85.05, 89.9, 90])
longitudes = st.floats(-180, 180) | st.sampled_from([-180, -179.999, 0, 179.999, 180])
radii = st.floats(0, 6.69).map(lambda power: 10**power)


def at(lat, lon):
    return Whereabouts(frozenset(), quadkeys.tile_at(lat, lon), (lat, lon))


@pytest.mark.parametrize(
    ("geo_id", "expected"),
    [
        ("geo:48.84,2.24;u=500", (48.84, 2.24, 500)),
        ("GEO:-48,-2.5,310.5;CRS=WGS84;U=12.5;name=A%20B", (-48, -2.5, 12.5)),
        ("geo:90,180", (90, 180, 500)),
    ],
)
def test_uri_is_read_as_rfc_5870_writes_it(geo_id, expected):
    circle = circles.read(geo_id)

    assert (circle.lat, circle.lon, circle.radius) == expected


@pytest.mark.parametrize(
    ("geo_id", "cause"),
    [
        *(
            (f"geo:{rest}", "written as geo:")
            for rest in ("", "48.8", "48.8, 2.2;u=5", "4,2?z=3", "nan,2", "٤,2")
        ),
        ("geo:151.2,-33.9;u=5", "latitude from -90 to 90 first"),
        ("geo:1,180.1;u=5", "longitude from -180 to 180"),
        *(
            (f"geo:1,2;u={radius}", "from 1 to 5000000 metres")
            for radius in ("0", "-5", "5km", "5000001", "inf")
        ),
        ("geo:1,2;r=5000", "as u"),
        ("geo:1,2;u=5;u=6", "once"),
        ("geo:1,2;crs=moon;u=5", "WGS 84"),
    ],
)
def test_bad_uri_names_its_fault(geo_id, cause):
    with pytest.raises(ValueError, match=cause):
        circles.read(geo_id)
    assert circles.named(geo_id) is None


@given(
    latitudes, longitudes, radii, st.floats(0, 360), st.sampled_from([0, 0.5, 0.9, 0.9999, 1.0001, 1.1, 3])
)
def test_every_index_agrees_with_the_distance_on_the_ellipsoid(lat, lon, radius, azimuth, share):
    geo_id = circles.Circle(lat, lon, radius).geo_id
    circle = circles.read(geo_id)
    east, north, _ = EARTH.fwd(circle.lon, circle.lat, azimuth, circle.radius * share)
    place, awaited, inside = at(north, east), Awaited({geo_id: 1}), share < 1

    assert place.is_in(geo_id) == inside
    assert awaited.around(place) == awaited.entered(place, Whereabouts()) == ({geo_id} if inside else set())
    assert not awaited.entered(place, place)
    if inside:
        assert place.index_keys() & set(search_keys(geo_id))
        assert single_key(geo_id) in {"", *place.index_keys()}
    awaited.expire(1)
    assert not awaited.around(place)


def test_vehicle_that_subscribed_to_a_circle_is_found_without_a_position():
    geo_id = "geo:48.84,2.24;u=500"
    place = Whereabouts(frozenset([geo_id]))

    assert place.index_keys() & set(search_keys(geo_id))
    assert single_key(geo_id) in place.index_keys()
