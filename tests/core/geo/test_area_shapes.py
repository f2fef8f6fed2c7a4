"""Repairs, poles, corridors and work zones."""

import re
from itertools import pairwise

import pytest
from django.core.management import CommandError
from hypothesis import assume, given
from hypothesis import strategies as st
from shapely import LineString, Point, intersects_xy

from apps.core.geo.geometry import GeometryError, to_shape
from tests.core.geo.files import box, collection, feature, shaped
from tests.core.geo.stored import areas_at, areas_from, loaded

pytestmark = pytest.mark.any_mode
SHELL, HOLE = box(0, 0, 10, 10), box(2, 2, 8, 8)
STAR = [[5, 10], [8, 0], [0, 6], [10, 6], [2, 0], [5, 10]]
ROAD = [[11, 60], [11.1, 60]]


@pytest.mark.parametrize(
    ("polygons", "fault", "inside", "outside"),
    [
        ([[[[0, 0], [10, 10], [10, 0], [0, 10], [0, 0]]]], "Self-intersection", [(1, 5), (9, 5)], [(5, 1)]),
        ([[STAR]], "Self-intersection", [(5, 4), (5, 9)], [(5, 0.5)]),
        ([[SHELL + HOLE[::-1] + SHELL[:1]]], "intersection", [(1, 5)], [(5, 5)]),
        ([[[*SHELL[:3], [20, 20], *SHELL[2:]]]], "intersection", [(5, 5)], [(15, 15)]),
        ([[SHELL], [box(5, 5, 15, 15)]], "parts that overlap", [(1, 1), (7, 7), (14, 14)], [(1, 14)]),
        ([[SHELL], [SHELL]], "parts that overlap", [(5, 5)], []),
        ([[SHELL, box(20, 0, 22, 2)]], "Hole lies outside", [(5, 5), (21, 1)], [(15, 1)]),
        ([[SHELL, box(-5, 0, -2, 2)]], "Hole lies outside", [(5, 5), (-3, 1)], [(-1, 1)]),
        ([[HOLE, SHELL]], "Hole lies outside", [(1, 1)], [(5, 5)]),
        ([[SHELL, HOLE, box(4, 4, 6, 6)]], "Holes are nested", [(1, 1), (5, 5)], [(3, 3)]),
        ([[SHELL, HOLE, box(3, 3, 9, 6)]], "intersection", [(1, 1)], [(5, 5), (8.5, 5)]),
        ([[SHELL, SHELL]], "not a valid", [(5, 5)], []),
        ([[SHELL, HOLE, HOLE]], "not a valid", [(1, 1)], [(5, 5)]),
        ([[SHELL[:-1]]], "not closed", [(1, 9)], []),
        ([[SHELL, [[1, 1], [2, 2], [1, 1]]]], "fewer than three", [(1.5, 1.5)], []),
        ([[[[175, 0], [-175, 10], [-175, 0], [175, 10], [175, 0]]]], "Self", [(176, 5), (-176, 5)], [(0, 5)]),
    ],
)
def test_invalid_polygon_keeps_its_ground_and_the_repair_is_named(load, polygons, fault, inside, outside):
    document = shaped("odd", "MultiPolygon", polygons)
    with pytest.raises(CommandError, match=fault):
        load(document, "--strict")

    [repair] = [
        line for line in load(document).splitlines() if line.startswith("Repaired: Feature 1 ('odd')")
    ]

    assert fault in repair
    assert [areas_at(y, x) for x, y in inside + outside] == [{"odd"}] * len(inside) + [set()] * len(outside)


@given(st.lists(st.lists(st.integers(0, 8), min_size=2, max_size=2), min_size=3, max_size=9))
def test_any_ring_holds_every_point_that_it_goes_around(corners):
    ring = [*corners, corners[0]]
    try:
        shape = to_shape({"type": "Polygon", "coordinates": [ring]})
    except GeometryError:
        shape = Point(-1, -1)
    edges = list(pairwise(ring))

    assert shape.is_valid
    for x, y in ((x + 0.4137, y + 0.2719) for x in range(8) for y in range(8)):
        crossed = [
            (b, d) for (a, b), (c, d) in edges if (b > y) != (d > y) and x < a + (y - b) * (c - a) / (d - b)
        ]
        if sum(1 if d > b else -1 for b, d in crossed):
            assert intersects_xy(shape, x, y)


def test_ring_whose_points_are_out_of_order_is_refused(load):
    ring = [[number % 2, number * 7919 % 1000 / 1000] for number in range(1000)]

    with pytest.raises(CommandError, match="crosses itself more than the limit of 10,000"):
        load(feature("scribble", ring))


def test_features_without_ground_are_skipped_and_named(load):
    mixed = [feature("", box(20, 0, 21, 1))["geometry"], {"type": "Point", "coordinates": [30, 0]}]
    document = collection(
        feature("town", [[*point, 35.5] for point in SHELL]),
        feature("nothing") | {"geometry": None},
        shaped("town", "Point", [5, 5]),
        feature("empty"),
        feature("flat", [[0, 0], [1, 1], [2, 2], [0, 0]]),
        feature("mixed") | {"geometry": {"type": "GeometryCollection", "geometries": mixed}},
    )

    skipped = [line.split("'")[1] for line in load(document).splitlines() if line.startswith("Skipped")]

    assert skipped == ["nothing", "town", "empty", "flat", "mixed"]
    assert loaded() == {"town", "mixed"}


@pytest.mark.parametrize("pole", [1, -1])
@pytest.mark.parametrize(
    "ring",
    [
        [[0, 80], [120, 80], [-120, 80], [0, 80]],
        [[10.1, 80], [-120, 80], [120, 80], [10.1, 80]],
        [[-180, 80.5], [-90, 80], [0, 80], [90, 80], [180, 80.5], [-180, 80.5]],
        [[0, 80], [90, 80], [180, 80], [270, 80], [360, 80], [0, 80]],
        [[-180, 80], [0, 80], [180, 80], [180, 90], [-180, 90], [-180, 80]],
        box(-180, 80, 180.00000000000006, 90.00000000000001),
    ],
)
def test_polygon_around_a_pole_is_right_on_both_sides(load, ring, pole):
    load(feature("cap", [[lon, lat * pole] for lon, lat in ring]), "--strict")

    for lon in (-180, -100, 0, 10.1, 179):
        assert [areas_at(lat * pole, lon) for lat in (90, 81, 79, -85)] == [{"cap"}, {"cap"}, set(), set()]


def test_band_and_sector_at_a_pole(load):
    shell, hole = ([[lon, lat] for lon in (0, 120, -120, 0)] for lat in (70, 80))
    sector = [[-120, -80], [0, -80], [120, -80], [120, -90], [-120, -90], [-120, -80]]

    load(collection(feature("band", shell, hole), feature("sector", sector)), "--strict")

    assert [areas_at(lat, 170) for lat in (69, 75, 81, -85)] == [set(), {"band"}, set(), set()]
    assert areas_at(-85, 100) == {"sector"}


@given(st.lists(st.integers(55, 85), min_size=4, max_size=4), st.integers(0, 359), st.integers(-179, 180))
def test_cap_lies_beyond_its_border_wherever_its_ring_starts(lats, start, lon):
    ring = [[(start + 90 * number + 180) % 360 - 180, lats[number % 4]] for number in range(5)]
    side, along = divmod((lon - start) % 360, 90)
    border = (
        LineString([(0, lats[side]), (90, lats[(side + 1) % 4])]).interpolate(along / 90, normalized=True).y
    )
    assume(along)

    shape = to_shape({"type": "Polygon", "coordinates": [ring]})

    assert [intersects_xy(shape, lon, border + step) for step in (0.01, -0.01)] == [True, False]


def test_lines_and_points_need_the_flag(load):
    with pytest.raises(CommandError, match=r"is a LineString.*--buffer"):
        load(collection(shaped("road", "LineString", ROAD), feature("nothing")))


@pytest.mark.parametrize(("lat", "lon"), [(0, 11), (60, 11), (-17, 179.999), (89.9995, 0)])
def test_buffer_is_in_metres_anywhere(load, lat, lon):
    load(shaped("spot", "Point", [lon, lat]), "--buffer", "200")

    for azimuth in (0, 50, 90, 180, 270):
        assert [areas_from(lat, lon, azimuth, metres) for metres in (197, 203)] == [{"spot"}, set()]


def test_corridor_keeps_its_width_along_a_long_road_and_polygons_keep_theirs(load):
    lines = [[[170, 65], [-170, 65]], ROAD]
    load(collection(shaped("road", "MultiLineString", lines), feature("town", SHELL)), "--buffer", "50")

    for lat, lon in ((65, 170), (65, 174), (65, 180), (65, -171.3), (60, 11.05)):
        assert [areas_from(lat, lon, 0, metres) for metres in (-51, -49, 49, 51)] == [
            set(),
            {"road"},
            {"road"},
            set(),
        ]
    assert areas_at(65, 0) == areas_from(10, 5, 0, 10) == set()


@pytest.mark.parametrize("metres", ["0", "-5", "nan", "1e9"])
def test_buffer_out_of_range_is_refused(load, metres):
    with pytest.raises(CommandError, match="--buffer takes"):
        load(shaped("road", "LineString", ROAD), f"--buffer={metres}")


def feed(version, *events):
    def event(geo_id, geometry, details):
        core = {"event_type": "work-zone", "data_source_id": "1", "name": "Resurfacing"}
        properties = {"end_date": "2999-01-01T00:00:00Z", **details}
        properties |= {"core_details": core} if version >= "4" else core
        if version < "3.1":
            return {
                "type": "Feature",
                "geometry": geometry,
                "properties": properties | {"road_event_id": geo_id},
            }
        return {"type": "Feature", "id": geo_id, "geometry": geometry, "properties": properties}

    header = "feed_info" if version >= "4.1" else "road_event_feed_info"
    features = (
        event(geo_id, {"type": kind, "coordinates": path}, more) for geo_id, kind, path, more in events
    )
    return collection(*features, **{header: {"version": version}})


@pytest.mark.parametrize("version", ["3.0", "3.1", "4.0", "4.2"])
def test_road_events_become_corridors_and_those_that_ended_are_skipped(load, version):
    document = feed(
        version,
        ("line", "LineString", ROAD, {}),
        ("line", "LineString", [[14, 60], [14.1, 60]], {}),
        ("ends", "MultiPoint", [[12, 60], [12.1, 60]], {"end_date": None}),
        ("spot", "MultiPoint", [[13, 60], [13, 60]], {"end_date": "soon"}),
        ("past", "LineString", ROAD, {"end_date": "2020-01-01T00:00:00.0000000-06:00"}),
        ("off", "LineString", ROAD, {"event_status": "cancelled"}),
    )

    report = load(document, "--strict")

    assert [areas_from(60, lon, 0, 28) for lon in (11.05, 14.05, 12.05, 13)] == [
        {"line"},
        {"line"},
        {"ends"},
        {"spot"},
    ]
    assert areas_from(60, 11.05, 0, 32) == set()
    for words in (
        "30 m to each side",
        "('past') ended at 2020",
        "('off') is cancelled",
        "'soon', which is no date",
    ):
        assert words in report


def test_feed_takes_another_width_and_may_have_nothing_left(load):
    load(feed("4.2", ("work", "LineString", ROAD, {})), "--buffer", "100")
    assert areas_from(60, 11.05, 0, 95) == {"work"}

    report = load(feed("4.2", ("work", "LineString", ROAD, {"event_status": "completed"})))

    assert "0 new, 0 updated" in report
    assert "stay until you delete them: work" in report
    assert "0 new, 0 updated" in load(feed("4.2"))


def to_camel(key):
    return re.sub("_(.)", lambda match: match[1].upper(), key)


def to_pascal(key):
    return to_camel(f"_{key}")


def respelled(member, spell):
    if isinstance(member, dict):
        return {spell(key): respelled(value, spell) for key, value in member.items()}
    return [respelled(each, spell) for each in member] if isinstance(member, list) else member


@pytest.mark.parametrize("version", ["3.0", "4.0", "4.2"])
@pytest.mark.parametrize("spell", [to_camel, to_pascal, str.upper, lambda key: key.replace("_", "-")])
def test_feed_is_recognised_in_any_letter_case(load, version, spell):
    document = feed(
        version,
        ("work", "LineString", ROAD, {}),
        ("past", "LineString", ROAD, {"end_date": "2020-01-01T00:00:00Z"}),
        ("off", "LineString", ROAD, {"event_status": "Cancelled"}),
    )

    for content in (document, document["features"]):
        assert "('past') ended at 2020" in load(respelled(content, spell))
        assert loaded() == areas_from(60, 11.05, 0, 28) == {"work"}


@pytest.mark.parametrize(
    ("flags", "geo_id"),
    [([], "a b"), (["--id-prefix", "x-"], "x-a b"), (["--id-property", "name"], "Resurfacing")],
)
def test_ended_event_is_named_by_the_id_of_its_area(load, flags, geo_id):
    load(feed("4.2", ("a\xa0b", "LineString", ROAD, {})), *flags)

    report = load(feed("4.2", ("a\xa0b", "LineString", ROAD, {"event_status": "completed"})), *flags)

    assert f"stay until you delete them: {geo_id}\n" in report


def test_end_date_outside_a_feed_is_named(load):
    work = shaped("", "LineString", ROAD) | {"properties": {"name": "work", "END_DATE": "2020-01-01"}}

    assert "Warning: Feature 1 ('work') ended at 2020-01-01" in load(work, "--buffer", "30")
    assert loaded() == {"work"}


def test_flags_that_one_feature_calls_for_say_that_they_apply_to_all(load):
    mixed = collection(feature("tokyo", box(35, 139, 36, 140)), feature("right", box(11, 48, 12, 49)))
    with pytest.raises(CommandError, match="--swap-axes, which swaps every feature"):
        load(mixed)
    assert "latitudes 11.00 to 36.00 and longitudes 48.00 to 140.00" in load(mixed, "--swap-axes")

    systems = collection(feature("a", SHELL) | {"crs": "EPSG:4258"}, feature("b", SHELL))
    assert "--crs overrules them all" in load(systems, "--crs", "EPSG:4326")


@pytest.mark.parametrize("value", ["nan", "inf"])
def test_position_that_is_no_number_is_not_blamed_on_a_projection(load, value):
    with pytest.raises(CommandError, match="not in degrees or any other unit"):
        load(feature("a", box(float(value), 0, 1, 1)))
