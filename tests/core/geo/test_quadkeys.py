import mercantile
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from apps.core.geo import quadkeys
from apps.core.geo.whereabouts import Whereabouts

pytestmark = pytest.mark.any_mode


latitudes, longitudes, depths = st.floats(-85, 85), st.floats(-180, 180), st.integers(1, 22)


@given(latitudes, longitudes, depths)
def test_tile_agrees_with_mercantile(lat, lon, depth):
    west, south, east, north = mercantile.bounds(
        mercantile.quadkey_to_tile(quadkeys.tile_at(lat, lon)[3 : 3 + depth])
    )

    assert west - 1e-9 <= lon <= east + 1e-9
    assert south - 1e-9 <= lat <= north + 1e-9


@given(st.text("0123", min_size=1, max_size=22))
def test_bounds_agree_with_mercantile(digits):
    assert quadkeys.bounds(f"qk:{digits}") == pytest.approx(
        mercantile.bounds(mercantile.quadkey_to_tile(digits)), abs=1e-9
    )


def test_poles_and_the_antimeridian_fall_in_the_edge_tiles():
    assert quadkeys.tile_at(90, -180) == "qk:" + "0" * 22
    assert quadkeys.tile_at(-90, 180) == "qk:" + "3" * 22


@given(latitudes, longitudes, depths)
def test_a_position_finds_each_tile_around_it_in_the_index(lat, lon, depth):
    place = Whereabouts(tile=quadkeys.tile_at(lat, lon))
    geo_id = place.tile[: 3 + depth]

    assert place.is_in(geo_id)
    assert quadkeys.index_key(geo_id) in place.index_keys()


@given(latitudes, longitudes, st.text("qk:01234", max_size=6))
def test_a_position_is_in_no_other_area(lat, lon, geo_id):
    place = Whereabouts(tile=quadkeys.tile_at(lat, lon))
    assume(geo_id not in place.geo_ids())

    assert not place.is_in(geo_id)
