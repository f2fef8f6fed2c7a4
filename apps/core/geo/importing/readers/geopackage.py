"""OGC GeoPackage: an SQLite database, whose feature tables are its layers."""

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing.job import AreaFileError, Feature, Job, quoted
from apps.core.geo.importing.parts import Parts
from apps.core.geo.importing.readers import wkb

MAX_VALUE = 64 * 2**20
MAX_STEPS = 200_000_000  # Of SQLite's machine. A layer may be a view, and a view can run for ever.
ENVELOPES = (0, 32, 48, 48, 64)
LAYERS = """
    SELECT table_name, column_name, organization, organization_coordsys_id, definition
    FROM gpkg_geometry_columns LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) LIMIT 10000
"""


def features(raw: bytes, name: str, job: Job) -> Iterator[Feature]:
    with TemporaryDirectory() as folder:
        copy = Path(folder, "areas.gpkg")
        copy.write_bytes(raw)
        try:
            with closing(_opened(copy)) as database:
                layers = database.execute(LAYERS).fetchall()
                if not layers:
                    raise AreaFileError("The GeoPackage has no layer of features. Tiles cannot be loaded.")
                for table, column, *system in layers:
                    if job.wants(str(table), name):
                        yield from _rows(database, str(table), str(column), _system(table, job, *system), job)
        except (sqlite3.Error, UnicodeError) as error:
            if "no such table: gpkg_" in str(error):
                raise AreaFileError(
                    "The file is an SQLite database without GeoPackage layers of features."
                ) from None
            if str(error) == "interrupted":
                raise AreaFileError(
                    "A view in the GeoPackage takes too long. Export it as a table."
                ) from None
            raise AreaFileError(f"The GeoPackage cannot be read: {quoted(error)}.") from None


def _opened(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)
    database.text_factory = lambda raw: raw.decode(errors="surrogateescape")
    database.execute("PRAGMA trusted_schema = OFF")
    database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_VALUE)
    # No functions and no recursion: they can make any amount of data from none.
    allowed = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ)
    database.set_authorizer(
        lambda action, *_: sqlite3.SQLITE_OK if action in allowed else sqlite3.SQLITE_DENY
    )
    steps = count(0, 100_000)
    database.set_progress_handler(lambda: next(steps) > MAX_STEPS, 100_000)
    return database


def _system(table: str, job: Job, organization: Any, code: Any, definition: Any) -> str | None:
    if str(organization).upper() in ("EPSG", "ESRI") and isinstance(code, int) and code > 0:
        return f"{organization}:{code}"
    if "[" in str(definition) and "undefined" not in str(definition)[:40].lower():
        return str(definition)
    if not job.options.crs:
        job.warnings.append(f"{quoted(table)} has no coordinate system, so it was read as WGS 84 degrees.")
    return None


def _rows(
    database: sqlite3.Connection, table: str, column: str, crs: str | None, job: Job
) -> Iterator[Feature]:
    rows = database.execute('SELECT * FROM "{}"'.format(table.replace('"', '""')))
    names = [each[0] for each in rows.description]
    shape = next((name for name in names if name.lower() == column.lower()), None)
    if shape is None:
        raise AreaFileError(f"The layer {quoted(table)} lacks its column {quoted(column)}.")
    for row in rows:
        job.spend("property values", len(row))
        job.spend("bytes in its tables", sum(len(value) for value in row if isinstance(value, str | bytes)))
        values = dict(zip(names, row, strict=True))
        geometry = partial(_parts, values.pop(shape), job)
        properties = {name: value for name, value in values.items() if not isinstance(value, bytes)}
        yield Feature(geometry, properties, None, crs, table)


def _parts(blob: Any, job: Job) -> Parts:
    if blob is None:
        return Parts("")
    try:
        if blob[:2] == b"GP" and not blob[3] & 0x20:
            return wkb.Reader(blob, 8 + ENVELOPES[blob[3] >> 1 & 7], job).parts()
    except (AreaFileError, GeometryError):
        raise
    except (ArithmeticError, IndexError, TypeError, ValueError, struct.error):
        pass
    raise GeometryError("has a geometry that is damaged, or of some program's own type")
