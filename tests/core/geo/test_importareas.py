import csv
import json

import pytest
from django.core.management import CommandError
from hypothesis import assume, given
from hypothesis import strategies as st
from shapely import intersects_xy

from apps.core.geo.geometry import to_shape
from apps.core.geo.models import Area
from apps.core.geo.whereabouts import AreaIndex
from tests.core.geo.files import box, collection, feature
from tests.core.geo.stored import areas_at, importareas
from tests.support.shared import shared_file

pytestmark = pytest.mark.django_db


def test_real_borders_hold_the_right_places():
    for name in ("CO-2", "CO-4", "WY"):
        importareas(shared_file(f"data/us-{name}.geojson"), "--id", name)
    assert "36 new" in importareas(shared_file("data/communes-92-hauts-de-seine.geojson"))
    with shared_file("data/ode-wyoming-drive.csv").open() as file:
        drive = [(float(row["lat"]), float(row["lon"])) for row in csv.DictReader(file)]

    index = AreaIndex(Area.objects.all())
    assert {index.locate(*point).names for point in drive} == {frozenset(["WY"])}
    assert areas_at(40.015, -105.27) == {"CO-2"}  # Boulder
    assert areas_at(48.8924, 2.2071) == {"92050"}  # Nanterre
    assert areas_at(48.8566, 2.3522) == set()  # Paris


def test_hole_is_outside_and_a_border_is_inside(load):
    load(collection(feature("ring", box(0, 0, 10, 10), box(4, 4, 6, 6)), feature("east", box(10, 0, 20, 10))))

    assert [areas_at(2, 2), areas_at(5, 5), areas_at(5, 10)] == [{"ring"}, set(), {"ring", "east"}]


@pytest.mark.parametrize("east", [-178, 182])
def test_area_with_a_hole_crosses_the_antimeridian(load, east):
    load(feature("fiji", box(177, -19, east, -16), box(-179.5, -18, -179, -17)))

    assert [areas_at(-16.5, lon) for lon in (178, 180, -180, -179)] == [{"fiji"}] * 4
    assert [areas_at(-17.5, lon) for lon in (0, 176, -177, -179.2)] == [set()] * 4


@given(st.floats(-180, 180), st.floats(0.1, 170), st.floats(-180, 180))
def test_box_holds_the_longitudes_east_of_its_western_edge(west, width, lon):
    east = (west + width + 180) % 360 - 180
    distance = (lon - west) % 360
    assume(min(distance, 360 - distance, abs(distance - width), 180 - abs(lon)) > 1e-6)

    shape = to_shape({"type": "Polygon", "coordinates": [box(west, -10, east, 10)]})

    assert intersects_xy(shape, lon, 0) == (distance < width)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_any_unicode_encoding_gives_the_same_area(load, encoding):
    load(json.dumps(feature("Asnières", box(0, 0, 1, 1)), ensure_ascii=False).encode(encoding))

    assert areas_at(0.5, 0.5) == {"Asnières"}


def test_loading_again_updates_the_shape_and_keeps_the_services(load):
    load(feature("a", box(0, 0, 1, 1)), "--services", "36, 37")

    assert "0 new, 1 updated" in load(feature("a", box(5, 5, 6, 6)), "--id-property", "NAME")

    assert (areas_at(0.5, 0.5), areas_at(5.5, 5.5)) == (set(), {"a"})
    assert Area.objects.get().services == ["36", "37"]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (feature("bad", [[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]), "Self-intersection"),
        (feature("bad", box(640000, 6850000, 650000, 6860000)), "projected"),
        (feature("bad", box(40, -106, 41, -105)), "swapped"),
        (feature("bad", [[0, 0], [1, 1], [0, 0]]), "fewer than three"),
        (feature("bad", [["0", "0"]] * 4), "pair of numbers"),
        (feature("bad", box(0, 0, 1, float("nan"))), "not in degrees"),
        (feature("bad") | {"geometry": {"type": "Point", "coordinates": [0, 0]}}, "is a Point"),
        (feature("bad") | {"geometry": None}, "no geometry"),
        (feature("bad", box(0, 0, 1, 1)) | {"crs": {"properties": {"name": "EPSG:2154"}}}, "EPSG:2154"),
        (feature("good", box(0, 0, 1, 1)), "same id as feature 1"),
        (feature("qk:12", box(0, 0, 1, 1)), "quadkeys"),
        (feature("geo:12", box(0, 0, 1, 1)), "circles"),
    ],
)
def test_bad_feature_is_named_and_nothing_is_loaded(load, bad, reason):
    with pytest.raises(CommandError, match=rf"Feature 2 \('{bad['properties']['name']}'\) .*{reason}"):
        load(collection(feature("good", box(0, 0, 1, 1)), bad), "--strict")

    assert not Area.objects.exists()


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (b"", "empty"),
        (b"name;wkt", "not JSON"),
        (b"[]", "not a GeoJSON"),
        (b'{\n"a": "\xe8"}', "Line 2 is not UTF"),
    ],
)
def test_file_that_is_no_geojson_is_told_so(load, raw, reason):
    with pytest.raises(CommandError, match=reason):
        load(raw)


def test_missing_id_property_lists_those_there_are(load):
    with pytest.raises(CommandError, match=r"no property 'code'.*Its properties: name"):
        load(feature("a", box(0, 0, 1, 1)), "--id-property", "code")
