"""Zones that a file has as closed lines, or as points with a radius."""

import io

import pytest
import shapefile
import shapely
from django.core.management import CommandError

from tests.core.geo.files import box, collection, geopackage, kml, placemark, projected, shaped, zipped
from tests.core.geo.stored import areas_at, areas_from, loaded

RING = box(11, 48, 11.1, 48.1)
HALVES = [RING[:3], RING[:1:-1]]
POINT = {"type": "Point", "coordinates": [11, 48]}


def kml_line(points):
    return f"<LineString><coordinates>{' '.join(f'{x},{y}' for x, y in points)}</coordinates></LineString>"


def one_shape(draw, **columns):
    streams = {suffix: io.BytesIO() for suffix in ("shp", "shx", "dbf")}
    with shapefile.Writer(**streams) as writer:
        for name in ("NAME", *columns):
            writer.field(name, "C", 20)
        draw(writer)
        writer.record("zone", *columns.values())
    return zipped({f"zone.{suffix}": stream.getvalue() for suffix, stream in streams.items()})


def zone(geometry, **properties):
    return {"type": "Feature", "properties": {"name": "zone", **properties}, "geometry": geometry}


def together(*geometries):
    return {"type": "GeometryCollection", "geometries": list(geometries)}


OUTLINES = {
    "line": shaped("zone", "LineString", RING),
    "pieces": shaped("zone", "MultiLineString", HALVES),
    "almost closed": shaped("zone", "LineString", [*RING[:-1], [11, 48.002]]),
    "collection": zone(together({"type": "LineString", "coordinates": RING})),
    "projected": shaped("zone", "LineString", projected(RING, 25832)) | {"crs": "EPSG:25832"},
    "esri": {"features": [{"attributes": {"name": "zone"}, "geometry": {"paths": [RING]}}]},
    "topojson": {
        "type": "Topology",
        "arcs": [RING],
        "objects": {"all": {"type": "LineString", "id": "zone", "arcs": [0]}},
    },
    "kml": kml(placemark("zone", kml_line(RING))),
    "kml pieces": kml(placemark("zone", f"<MultiGeometry>{''.join(map(kml_line, HALVES))}</MultiGeometry>")),
    "shapefile": one_shape(lambda writer: writer.line(HALVES)),
    "geopackage": geopackage({"all": {"zone": shapely.LineString(RING).wkb}}),
}


@pytest.mark.parametrize("kind", OUTLINES)
def test_closed_line_is_filled_as_advised_and_its_rim_is_never_loaded_in_silence(load, kind):
    with pytest.raises(CommandError, match=r"is a closed line.*--fill-lines"):
        load(OUTLINES[kind])

    assert "takes only its rim of 25 m" in load(OUTLINES[kind], "--buffer", "25")
    assert (areas_at(48.05, 11.05), areas_at(48.05, 11.1)) == (set(), {"zone"})

    load(OUTLINES[kind], "--fill-lines")
    assert (areas_at(48.05, 11.05), areas_from(48.05, 11.1, 90, 20)) == ({"zone"}, set())

    assert "its rim" not in load(OUTLINES[kind], "--fill-lines", "--buffer", "25")
    assert areas_at(48.05, 11.05) == areas_from(48.05, 11.1, 90, 20) == {"zone"}


def test_open_line_is_not_filled(load):
    report = load(shaped("zone", "MultiLineString", [RING, box(13, 48, 14, 49)[:-1]]), "--fill-lines")

    assert "has lines beside its closed lines" in report
    assert (areas_at(48.05, 11.05), areas_at(48.5, 13.5)) == ({"zone"}, set())
    with pytest.raises(CommandError, match=r"is a LineString.*--buffer"):
        load(shaped("there and back", "LineString", RING[:3] + RING[1::-1]), "--fill-lines")


def test_outline_that_is_merged_from_several_features_is_named(load):
    sides = collection(*(shaped("zone", "LineString", half) for half in HALVES))

    assert "go around ground that is not loaded: zone" in load(sides, "--buffer", "25", "--merge")


RADIUS_DATA = '<ExtendedData><Data name="Radius"><value>800</value></Data></ExtendedData>'
CIRCLES = [
    *(zone(POINT, radius=value) for value in (800, "800", " 800\xa0m", "0,8 km", "800.0 Metres")),
    *(zone(POINT, **{key: 800}) for key in ("RADIUS", "radius_m", "radiusInMeters", "Radius (m)")),
    zone(POINT, radius_km=0.8),
    zone(POINT, radius_ft=2625),
    zone(POINT, radius=0.497, radiusUnits="miles"),
    zone(POINT, radius=0.8, distanceUnit="km"),
    zone(POINT) | {"radius": 800},
    zone(POINT | {"radius": 0.8, "units": "km"}),
    zone(together(POINT | {"radius": 800})),
    zone({"type": "MultiPoint", "coordinates": [[12, 49], [11, 48]]}, radius=800),
    {"features": [{"attributes": {"name": "zone", "Radius": 800}, "geometry": {"x": 11, "y": 48}}]},
    {"type": "Topology", "objects": {"all": POINT | {"id": "zone", "properties": {"radius": 800}}}},
    kml(placemark("zone", f"{RADIUS_DATA}<Point><coordinates>11,48</coordinates></Point>")),
    one_shape(lambda writer: writer.point(11, 48), RADIUS_MET="800"),
    geopackage({"p": {"zone": shapely.Point(11, 48).wkb}}, script="ALTER TABLE p ADD radius DEFAULT 800"),
]


def has_radius(metres):
    return [areas_from(48, 11, 45, metres + step) for step in (-4, 4)] == [{"zone"}, set()]


@pytest.mark.parametrize("flags", [[], ["--buffer", "25"]])
@pytest.mark.parametrize("number", range(len(CIRCLES)))
def test_point_with_a_radius_is_a_circle(load, number, flags):
    assert "Circles have their radius from" in load(CIRCLES[number], *flags)
    assert has_radius(800)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zone(POINT, radius="1,200"), "fraction or thousands"),
        (zone(POINT, radius="large"), "is no length"),
        (zone(POINT, radius=True), "is no length"),
        (zone(POINT, radius=0), "a radius is 0.1 to"),
        (zone(POINT, radius="8 px"), "with the unit 'px'"),
        (zone(POINT, radius_km="800 m"), "with the unit 'm' and 'km'"),
        (zone(POINT, radius=800, radius_km=2), "radii that differ"),
        (zone(together(POINT | {"radius": 800}, POINT)), "do not share one radius"),
        (zone(POINT, diameter=800), "'diameter' of '800', which is not used"),
        (zone(POINT, style={"radius": 8}), "'style.radius' of '8', which is not used"),
    ],
)
def test_size_that_is_unclear_is_named_with_and_without_a_buffer(load, content, cause):
    with pytest.raises(CommandError, match=cause):
        load(content)

    assert cause in load(content, "--buffer", "25")
    assert has_radius(25)


def test_flag_names_another_radius_or_none(load):
    content = zone(POINT, radius=6, range_km=0.8)
    assert "is under 10 m" in load(content)

    load(content, "--radius-property", "Range_km")
    assert has_radius(800)
    load(content, "--radius-property", "none", "--buffer", "25")
    assert has_radius(25)
    with pytest.raises(CommandError, match="No feature has the property 'reach'"):
        load(content, "--radius-property", "reach", "--buffer", "25")


def test_point_without_a_radius_among_circles_is_skipped(load):
    content = collection(zone(POINT, radius=800), zone(POINT, name="bare", radius=None))

    assert "Skipped: Feature 2 ('bare') is a Point" in load(content)
    assert loaded() == {"zone"}
