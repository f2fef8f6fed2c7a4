import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex

pytestmark = pytest.mark.any_mode

SHAPES = {
    "ring": shapely.Point(0, 0).buffer(0.004) - shapely.Point(0, 0).buffer(0.001),
    "square": shapely.box(0, 0, 4 / 1024, 4 / 1024),
}
INDEX = AreaIndex(Area.objects.none(), SHAPES)
degrees = st.floats(-0.005, 0.005) | st.integers(-5, 5).map(lambda cell: cell / 1024)


@given(degrees, degrees, degrees, degrees)
def test_shortcuts_agree_with_the_plain_rules(lat, lon, next_lat, next_lon):
    before, after = INDEX.locate(lat, lon), INDEX.locate(next_lat, next_lon)

    assert before.names == {
        name for name, shape in SHAPES.items() if shape.intersects(shapely.Point(lon, lat))
    }
    assert after.entered_since(before) == after.geo_ids() - before.geo_ids()
    assert after.is_filed_like(before) == (after.index_keys() == before.index_keys())
