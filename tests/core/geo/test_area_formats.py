"""Each format gives the same areas as plain GeoJSON, or a message that names the cause."""

import gzip
import json
import struct
import zipfile

import pytest
import shapely
from django.core.management import CommandError

from apps.core.geo.importing import job
from apps.core.geo.models import Area
from tests.core.geo import files
from tests.core.geo.files import box, collection, feature, kml, placemark, projected, zipped
from tests.core.geo.stored import areas_at, importareas, loaded

pytestmark = pytest.mark.any_mode
TOWNS = {
    "Asnières": [box(2.2, 48.8, 2.21, 48.81), box(2.202, 48.802, 2.204, 48.804)[::-1]],
    "Sèvres": [box(2.22, 48.8, 2.23, 48.81)],
}
FEATURES = [feature(name, *rings) for name, rings in TOWNS.items()]
GEOJSON = json.dumps(collection(*FEATURES), ensure_ascii=False)
SHP = files.shapefiles(TOWNS)
KML = kml(*(placemark(name, files.kml_polygon(*rings)) for name, rings in TOWNS.items()))
SQUARE = files.kml_polygon(box(0, 0, 1, 1))


def towns_in(code):
    return {name: [projected(ring, code) for ring in rings] for name, rings in TOWNS.items()}


def declared(name, towns):
    features = (feature(name, *rings) for name, rings in towns.items())
    return collection(*features, crs={"type": "name", "properties": {"name": name}})


def swapped(towns):
    return {name: [[point[::-1] for point in ring] for ring in rings] for name, rings in towns.items()}


def as_wkb(towns, **options):
    polygons = {name: shapely.Polygon(shell, holes) for name, (shell, *holes) in towns.items()}
    return {name: shapely.to_wkb(shapely.force_3d(polygon), **options) for name, polygon in polygons.items()}


def esri():
    features = [
        {
            "attributes": {"OBJECTID": 1, "NAME": name},
            "geometry": {"rings": [ring[::-1] for ring in rings][::-1]},
        }
        for name, rings in towns_in(3857).items()
    ]
    return {"spatialReference": {"wkid": 102100}, "features": features}


def topology():
    arcs = [
        [[0, 0], [10, 0], [0, 10]],
        [[0, 0], [0, 10], [10, 0]],
        [[2, 2], [0, 2], [2, 0], [0, -2], [-2, 0]],
    ]
    arcs.append([[20, 0], [10, 0], [0, 10], [-10, 0], [0, -10]])
    shapes = zip(TOWNS, ([[0, -2], [2]], [[3]]), strict=True)
    geometries = [{"type": "Polygon", "id": name, "arcs": rings} for name, rings in shapes]
    return {
        "type": "Topology",
        "transform": {"scale": [0.001, 0.001], "translate": [2.2, 48.8]},
        "objects": {"towns": {"type": "GeometryCollection", "geometries": geometries}},
        "arcs": arcs,
    }


def with_driver(table, driver):
    return table[:29] + bytes([driver]) + table[30:]


def padded(table):
    [length] = struct.unpack("<H", table[8:10])
    return table[:8] + struct.pack("<H", length + 263) + table[10:length] + bytes(263) + table[length:]


def latin(**more):
    parts = files.shapefiles(TOWNS, encoding="cp850" if more else "cp1252")
    return parts | {f"areas.{suffix}": content for suffix, content in more.items()}


FORMS = {
    "a list of features": lambda: FEATURES,
    "one feature on each line": lambda: "\r\n".join(map(json.dumps, FEATURES)).encode(),
    "a text sequence": lambda: "".join(f"\x1e{json.dumps(each)}\n" for each in FEATURES).encode(),
    "a web map's script": lambda: f"var towns = {GEOJSON};\n".encode(),
    "gzip": lambda: gzip.compress(GEOJSON.encode()),
    "zip with metadata": lambda: zipped({"towns.json": GEOJSON, "meta.json": '{"title": "Towns"}'}),
    "Lambert-93": lambda: declared("urn:ogc:def:crs:EPSG::2154", towns_in(2154)),
    "northing first by definition": lambda: declared("EPSG:3035", towns_in(3035)),
    "latitude first by definition": lambda: declared("http://www.opengis.net/def/crs/EPSG/0/4326", TOWNS),
    "CRS84": lambda: declared("urn:ogc:def:crs:OGC:1.3:CRS84", TOWNS),
    "another datum and meridian": lambda: declared("urn:ogc:def:crs:EPSG:6.6:27572", towns_in(27572)),
    "Esri JSON": esri,
    "TopoJSON": topology,
    "shapefile": lambda: zipped(SHP),
    "shapefile from a Mac": lambda: zipped(
        {f"x/{name.upper()}": raw for name, raw in SHP.items()} | {"__MACOSX/x/._AREAS.SHP": b"\0\5\26\7"}
    ),
    "shapefile in Lambert-93": lambda: zipped(files.shapefiles(towns_in(2154), code=2154)),
    "shapefile without index or projection": lambda: zipped(
        {name: SHP[name] for name in ("areas.shp", "areas.dbf")}
    ),
    "shapefile wound the wrong way": lambda: zipped(
        files.shapefiles({name: [ring[::-1] for ring in rings] for name, rings in TOWNS.items()})
    ),
    "shapefile with a code page": lambda: zipped(latin(cpg=b"OEM 850\r\n")),
    "shapefile with a wrong code page": lambda: zipped(SHP | {"areas.cpg": b"88591"}),
    "shapefile with a language driver": lambda: zipped(
        latin() | {"areas.dbf": with_driver(latin()["areas.dbf"], 0x57)}
    ),
    "shapefile from FoxPro": lambda: zipped(SHP | {"areas.dbf": padded(SHP["areas.dbf"])}),
    "GeoPackage": lambda: files.geopackage({"towns": as_wkb(TOWNS, flavor="iso")}),
    "GeoPackage in UTM": lambda: files.geopackage({'a "b"': as_wkb(towns_in(25831), byte_order=0)}, 25831),
    "KML": lambda: KML,
    "KML after a blank line": lambda: b"\xef\xbb\xbf\r\n" + KML.replace(b"?>", b"?><!DOCTYPE kml>"),
    "KML in UTF-16": lambda: KML.decode().encode("utf-16"),
    "KML in Latin-1": lambda: KML.decode().replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "KML with spaces in its tuples": lambda: KML.replace(b",", b", "),
    "KML with commas between them": lambda: KML.replace(b",0 ", b",\n\t"),
    "KML with undeclared prefixes": lambda: KML.replace(b"Placemark", b"k:Placemark").replace(
        b"xmlns", b"xsi:a"
    ),
    "KMZ": lambda: zipped({"doc.kml": KML, "files/icon.png": b"\x89PNG"}),
    "KMZ that links to its own file": lambda: zipped(
        {"doc.kml": kml("<NetworkLink><Link><href>./a/b.kml</href></Link></NetworkLink>"), "a/b.kml": KML}
    ),
    "KMZ in a zip": lambda: zipped({"towns.kmz": zipped({"doc.kml": KML})}),
}


def assert_towns():
    assert loaded() == set(TOWNS)
    for area in Area.objects.all():
        shell, *holes = TOWNS[area.geo_id]
        assert (area.shape ^ shapely.Polygon(shell, holes)).area < 1e-8


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_areas(load, form):
    load(FORMS[form](), "--strict", name="download")

    assert_towns()


@pytest.mark.parametrize("name", ["areas.shp", "areas.dbf", "."])
def test_shapefile_is_found_from_any_of_its_parts_or_its_folder(db, tmp_path, name):
    for each, raw in SHP.items():
        (tmp_path / each).write_bytes(raw)

    importareas(tmp_path / name)

    assert_towns()


@pytest.mark.parametrize(
    ("content", "cause", "flags"),
    [
        (lambda: zipped(latin()), "unknown encoding.*--encoding", ["--encoding", "cp1252"]),
        (lambda: GEOJSON.encode("cp1252"), "not UTF-8.*--encoding", ["--encoding", "cp1252"]),
        (lambda: zipped(files.shapefiles(towns_in(2154), code=None)), "projected.*--crs", ["--crs", "2154"]),
        (lambda: declared("EPSG:3857", TOWNS), "look like degrees.*--crs", ["--crs", "EPSG:4326"]),
        (lambda: declared("EPSG:27700", towns_in(2154)), "far from where.*--crs", ["--crs", "EPSG:2154"]),
        (lambda: declared("local", towns_in(2154)), "'local' is unknown.*--crs", ["--crs", "EPSG:2154"]),
        (lambda: declared("EPSG:2154", swapped(towns_in(2154))), "--swap-axes", ["--swap-axes"]),
        (lambda: zipped(files.shapefiles(swapped(TOWNS), code=4258)), "--swap-axes", ["--swap-axes"]),
        (lambda: declared("EPSG:4258", swapped(TOWNS)), "--swap-axes", ["--swap-axes"]),
        (lambda: zipped(SHP | files.shapefiles(TOWNS, "old")), "same id.*--layer", ["--layer", "old"]),
        (lambda: files.geopackage(dict.fromkeys("ab", as_wkb(TOWNS))), "same id.*--layer", ["--layer", "B"]),
    ],
)
def test_ambiguous_file_names_the_flag_that_loads_it(load, content, cause, flags):
    with pytest.raises(CommandError, match=cause):
        load(content())

    load(content(), *flags)

    assert_towns()


def test_long_edge_of_a_projection_keeps_its_course(load):
    load(declared("EPSG:3031", {"pole": [box(-1e6, -1e6, 1e6, 1e6)]}), "--strict")
    load(declared("EPSG:3857", {"wide": [projected(box(-170, 0, 170, 10), 3857)]}), "--strict")

    # The square's edge is at 80.815 degrees south, and its corner at 77.04.
    assert [areas_at(lat, 0) for lat in (-90, -80.82, -80.81, 5)] == [{"pole"}, {"pole"}, set(), {"wide"}]
    assert (areas_at(-77.1, 45), areas_at(5, 175)) == ({"pole"}, set())


def test_shapefile_has_islands_null_shapes_and_deleted_rows(load):
    rings = [box(4, 4, 6, 6), box(0, 0, 10, 10), box(20, 0, 21, 1), box(2, 2, 8, 8)[::-1]]
    parts = files.shapefiles({"lake": rings, "null": [], "gone": [box(30, 0, 31, 1)]}, code=None)
    parts["areas.dbf"] = parts["areas.dbf"].replace(b"      0gone", b"*     0gone")

    report = load(zipped(parts))

    assert [areas_at(*at) for at in ((1, 1), (3, 3), (5, 5), (0.5, 20.5))] == [
        {"lake"},
        set(),
        {"lake"},
        {"lake"},
    ]
    assert loaded() == {"lake"}
    assert "('null') has no geometry" in report
    assert "has no .prj file" in report


def test_geopackage_has_layers_and_curves(load):
    circle = struct.pack("<BIIBII10d", 1, 10, 1, 1, 8, 5, -1, 0, 0, 1, 1, 0, 0, -1, -1, 0)
    layers = {
        "towns": as_wkb(TOWNS),
        "zones": {"round": circle, "null": None, "label": shapely.Point(0, 0).wkb},
    }

    assert "Layers read: towns, zones." in load(files.geopackage(layers))
    assert loaded() == {*TOWNS, "round"}
    assert [areas_at(at, -at) for at in (0.7, 0.71, -0.7)] == [{"round"}, set(), {"round"}]


def test_kml_has_folders_data_and_several_geometries(load):
    data = '<Data name="code"><displayName>Code</displayName><value>A</value></Data>'
    schema = '<SchemaData><SimpleData name="CODE">B</SimpleData></SchemaData>'
    both = f"<MultiGeometry>{SQUARE}{files.kml_polygon(box(2, 0, 3, 1))}</MultiGeometry>"
    track = "<gx:Track><gx:coord>5 5 0</gx:coord><gx:coord>6 5 0</gx:coord></gx:Track>"
    document = kml(
        "<Folder><name>Zones</name><Folder>",
        placemark("a", f"<ExtendedData>{data}</ExtendedData>{both}"),
        "</Folder></Folder>",
        placemark("b", f"<ExtendedData>{schema}</ExtendedData>{SQUARE}"),
        placemark("<![CDATA[A &\n   B]]>", track),
        "<NetworkLink><name>More</name><Link><href>more.kml</href></Link></NetworkLink>",
    )

    load(document, "--layer", "zones")
    assert loaded() == areas_at(0.5, 2.5) == {"A"}
    assert "NetworkLink to 'more.kml' is not followed" in load(document, "--buffer", "10")
    assert (areas_at(0.5, 0.5), areas_at(5, 5.5)) == ({"A", "B"}, {"A & B"})


ENDLESS = """
    INSERT INTO gpkg_geometry_columns VALUES ('v', 'geom', 7);
    CREATE VIEW v AS WITH RECURSIVE r(geom) AS (SELECT NULL UNION ALL SELECT geom FROM r) SELECT * FROM r;
"""


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: zipped({"a.dbf": SHP["areas.dbf"]}), "lacks its .shp"),
        (lambda: zipped(SHP | {"areas.shp": SHP["areas.shp"][:-20]}), "cut short"),
        (lambda: zipped(SHP | {"areas.dbf": SHP["areas.dbf"][:-20]}), "damaged"),
        (
            lambda: zipped(SHP | files.shapefiles({"a": []}, "areas") | {"areas.dbf": SHP["areas.dbf"]}),
            "2 rows",
        ),
        (lambda: zipped(SHP)[:-30], "damaged or cut short"),
        (lambda: zipped(SHP, zipfile.ZIP_BZIP2), "another method"),
        (lambda: zipped({"readme.txt": ""}), "but readme.txt"),
        (lambda: zipped({"a.zip": zipped({"b.zip": zipped(SHP)})}), "2 deep"),
        (lambda: files.geopackage({"a": {"b": b"\1\3\0\0\0\xff\xff\xff\xff"}}), "'b'.* damaged"),
        (lambda: files.geopackage({"a": as_wkb(TOWNS)})[:5000], "cannot be read"),
        (lambda: files.geopackage({}, script=ENDLESS), "cannot be read"),
        (lambda: KML[:-30], "Line 2 is not valid XML"),
        (lambda: KML.replace(b"2.2,48.8", b"2,2,48,8"), "decimal points"),
        (lambda: b'<!DOCTYPE kml [<!ENTITY a "b">]><kml>&a;</kml>', "entities"),
        (lambda: kml("<Folder>" * 200), "100 levels"),
        (lambda: kml("<!--", "x" * 6 * 2**20, "-->"), "limit of 4 MiB"),
        (lambda: b"<!DOCTYPE html><html><body>Log in", "a web page"),
        (lambda: {"error": {"code": 499, "message": "Token Required"}}, "Token Required"),
        (lambda: topology() | {"arcs": []}, "an arc that the file does not have"),
        (lambda: GEOJSON.encode()[:-5], "not JSON"),
    ],
)
def test_broken_file_is_told_why(load, content, cause):
    with pytest.raises(CommandError, match=cause):
        load(content())

    assert not loaded()


def test_archive_is_refused_by_its_declared_size_and_not_unpacked_beyond_it(load):
    raw = zipped({"doc.kml": KML + b" " * 5000})
    size = struct.pack("<I", len(KML) + 5000)

    with pytest.raises(CommandError, match="limit of 256 MiB when unpacked"):
        load(raw.replace(size, struct.pack("<I", 2**28 + 1)))
    with pytest.raises(CommandError, match="damaged"):
        load(raw.replace(size, struct.pack("<I", len(KML))))


@pytest.mark.parametrize(
    ("what", "form"),
    [
        ("bytes when unpacked", "gzip"),
        ("files", "shapefile"),
        ("features", "Esri JSON"),
        ("XML tags", "KMZ"),
        ("placemarks", "KML"),
        ("bytes in its tables", "GeoPackage"),
        *(("property values", form) for form in ("shapefile", "GeoPackage")),
        *(("points", form) for form in ("shapefile", "GeoPackage", "KML", "TopoJSON")),
    ],
)
def test_each_limit_is_kept(load, monkeypatch, what, form):
    monkeypatch.setitem(job.LIMITS, what, 1)

    with pytest.raises(CommandError, match=f"limit of .*{what.removeprefix('bytes')}"):
        load(FORMS[form]())
