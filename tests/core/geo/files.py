"""Small files in each format that areas are loaded from."""

import io
import sqlite3
import struct
import zipfile
from contextlib import closing

import shapefile
from pyproj import CRS, Transformer


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def feature(name, *rings):
    return shaped(name, "Polygon", list(rings))


def shaped(name, kind, coordinates):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": {"name": name}, "geometry": geometry}


def collection(*features, **more):
    return {"type": "FeatureCollection", "features": list(features), **more}


def projected(ring, code):
    return [list(point) for point in Transformer.from_crs(4326, code, always_xy=True).itransform(ring)]


def zipped(files, method=zipfile.ZIP_DEFLATED):
    raw = io.BytesIO()
    with zipfile.ZipFile(raw, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return raw.getvalue()


def shapefiles(areas, stem="areas", code=4326, encoding="utf-8"):
    """Its files by name, for rings by name. Esri's shells run the other way round from GeoJSON's."""
    streams = {suffix: io.BytesIO() for suffix in ("shp", "shx", "dbf")}
    with shapefile.Writer(**streams, shapeType=shapefile.POLYGON, encoding=encoding) as writer:
        writer.field("Id", "N", 6)
        writer.field("NAME", "C", 40)
        for name, rings in areas.items():
            writer.poly([ring[::-1] for ring in rings]) if rings else writer.null()
            writer.record(0, name)
    files = {f"{stem}.{suffix}": stream.getvalue() for suffix, stream in streams.items()}
    return files | ({f"{stem}.prj": CRS(code).to_wkt("WKT1_ESRI").encode()} if code else {})


def geopackage(layers, code=4326, script=""):
    """For well-known binary by name, by layer."""
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(f"""
            CREATE TABLE gpkg_spatial_ref_sys (srs_id, organization, organization_coordsys_id, definition);
            CREATE TABLE gpkg_geometry_columns (table_name, column_name, srs_id);
            INSERT INTO gpkg_spatial_ref_sys VALUES (7, 'EPSG', {code}, 'undefined');
        """)
        header = b"GP\0\3" + struct.pack("<i4d", 7, 0, 0, 0, 0)
        for layer, shapes in layers.items():
            database.execute("INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', 7)", [layer])
            database.execute(f"CREATE TABLE [{layer}] (fid INTEGER PRIMARY KEY, geom, name)")
            rows = [(wkb and header + wkb, name) for name, wkb in shapes.items()]
            database.executemany(f"INSERT INTO [{layer}] (geom, name) VALUES (?, ?)", rows)
        database.executescript(script)
        return database.serialize()


def kml_polygon(shell, *holes):
    def ring(side, points):
        coordinates = " ".join(f"{lon},{lat},0" for lon, lat in points)
        return f"<{side}><LinearRing><coordinates>{coordinates}</coordinates></LinearRing></{side}>"

    inner = "".join(ring("innerBoundaryIs", hole) for hole in holes)
    return f"<Polygon>{ring('outerBoundaryIs', shell)}{inner}</Polygon>"


def placemark(name, body):
    return f'<Placemark id="ID_00000"><name>{name}</name>{body}</Placemark>'


def kml(*content):
    start = '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2">'
    return f"{start}<Document>{''.join(content)}</Document></kml>".encode()
