"""Esri shapefiles: the shapes of a .shp file, with the .shx, .dbf, .cpg and .prj beside it."""

import codecs
import io
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import shapefile

from apps.core.geo.geometry import GeometryError
from apps.core.geo.importing import repair, texts
from apps.core.geo.importing.job import AreaFileError, Feature, Job, quoted
from apps.core.geo.importing.parts import Parts

HEADER = 100
MAX_SHAPE = 32 * 2**20  # Two million points. pyshp takes 15 times as much memory for them.
DAMAGE = (
    shapefile.ShapefileException,
    struct.error,
    EOFError,
    KeyError,
    IndexError,
    ValueError,
    OverflowError,
)
# The language driver in byte 29 of a .dbf file, and its code page.
DRIVERS = {
    **{0x01: 437, 0x02: 850, 0x03: 1252, 0x08: 865, 0x13: 932, 0x1F: 852, 0x26: 866, 0x4D: 936, 0x4E: 949},
    **{0x4F: 950, 0x50: 874, 0x57: 1252, 0x58: 1252, 0x59: 1252, 0x64: 852, 0x65: 866, 0x66: 865, 0x67: 861},
    **{0x6A: 737, 0x6B: 857, 0x78: 950, 0x79: 949, 0x7A: 936, 0x7B: 932, 0x7C: 874, 0x7D: 1255, 0x7E: 1256},
    **{0xC8: 1250, 0xC9: 1251, 0xCA: 1254, 0xCB: 1253, 0xCC: 1257},
}

# It warns of padding and wrong lengths in headers. What matters of that is checked here.
warnings.filterwarnings("ignore", module="shapefile")


def features(raw: bytes, name: str, beside: Callable[[str], bytes | None], job: Job) -> Iterator[Feature]:
    projection = beside(".prj") or b""
    crs = projection[: 2**16].decode(texts.unicode_encoding(projection), "replace").strip("\0 \r\n") or None
    if not crs and not job.options.crs:
        job.warnings.append(f"{quoted(name)} has no .prj file, so it was read as WGS 84 degrees.")
    try:
        places = _places(raw, beside(".shx"), job)
        # Some programs put a wrong length in the header. The places have shown that nothing is missing.
        stream = io.BytesIO(raw)
        if 2 * int.from_bytes(raw[24:28]) != len(raw):
            stream.getbuffer()[24:28] = struct.pack(">i", len(raw) // 2)
        shapes = shapefile.ShpReader(stream)
        table = beside(".dbf")
        rows = _rows(table, beside(".cpg"), job) if table else [{} for _ in places]
    except AreaFileError:
        raise
    except DAMAGE as error:
        raise AreaFileError(f"The shapefile is damaged: {error!s:.200}") from None
    if not table:
        job.warnings.append(f"{quoted(name)} has no .dbf file, which would have the names.")
    if len(rows) != len(places):
        raise AreaFileError(
            f"The .shp file has {len(places):,} shapes, but the .dbf file has {len(rows):,} rows. "
            "They are cut short, or not from the same export."
        )
    if all(row.get("Id") == 0 for row in rows if row):  # ArcGIS adds this column to a new shapefile.
        for row in filter(None, rows):
            del row["Id"]
    for number, (row, place) in enumerate(zip(rows, places, strict=True)):
        if row is not None:  # Editors only mark a row as deleted.
            yield Feature(partial(_parts, shapes, place, job), row, None, crs, name, number + 1)


def _places(raw: bytes, index: bytes | None, job: Job) -> list[tuple[int, int]]:
    """Each shape's offset and length. After edits, only the index knows which shapes still count."""
    places = []
    if index and len(index) >= HEADER:
        job.spend("rings, lines and parts", (len(index) - HEADER) // 8)
        for offset, _ in struct.iter_unpack(">II", index[HEADER : len(index) - (len(index) - HEADER) % 8]):
            length = int.from_bytes(raw[2 * offset + 4 : 2 * offset + 8]) if offset else 0
            places.append((2 * offset, 2 * length))
    else:
        offset, end = HEADER, 2 * int.from_bytes(raw[24:28])
        while offset + 8 <= min(end, len(raw)):
            job.spend("rings, lines and parts")
            places.append((offset, 2 * int.from_bytes(raw[offset + 4 : offset + 8])))
            offset += 8 + places[-1][1]
        if offset + 8 <= end:
            places.append((offset, 0))
    if any(offset + 8 + length > len(raw) for offset, length in places):
        raise AreaFileError("The .shp file is cut short.")
    return places


def _parts(shapes: shapefile.ShpReader, place: tuple[int, int], job: Job) -> Parts:
    offset, length = place
    if length > MAX_SHAPE:
        raise GeometryError(f"is larger than the limit of {MAX_SHAPE // 2**20} MiB for one shape")
    job.spend("points", length // 16)
    try:
        shape = shapes.shape(0, offset, length) if length else None
    except (*DAMAGE, MemoryError):  # A count that is wrong may be any number.
        raise GeometryError("is damaged in the .shp file") from None
    if shape is None or not shape.points:
        return Parts("")
    points, kind = np.array(shape.points, float)[:, :2], shape.shapeTypeName
    if "POINT" in kind:
        return Parts("Point", points=[points])
    if kind == "MULTIPATCH":
        raise GeometryError("is a MultiPatch, a body in three dimensions. Export its footprint")
    job.spend("rings, lines and parts", max(len(shape.parts) - 1, 0))
    paths = [path for start, end in pairwise([*shape.parts, len(points)]) if len(path := points[start:end])]
    return (
        Parts("MultiPolygon", repair.nested(paths)) if "POLYGON" in kind else Parts("LineString", lines=paths)
    )


def _rows(raw: bytes, page: bytes | None, job: Job) -> list[Any]:
    # Latin-1 keeps the bytes as they are, until all of them can tell their encoding.
    table = shapefile.DbfReader(io.BytesIO(_without_padding(raw)), encoding="latin-1")
    names = [field.name for field in table.data_fields]
    job.spend("property values", len(table) * max(len(names), 8))
    records = [table.record(number) for number in range(len(table))]
    words = (value for record in (names, *records) for value in record or () if isinstance(value, str))
    foreign = {word: word.encode("latin-1") for word in words if not word.isascii()}
    encoding = job.options.encoding or _encoding(list(foreign.values()), page, DRIVERS.get(raw[29]))
    # What cannot be decoded matters only in an id, and is refused there.
    decoded: dict[Any, str] = {
        word: each.decode(encoding, "surrogateescape") for word, each in foreign.items()
    }
    names = [decoded.get(name, name) for name in names]
    return [
        None
        if record is None
        else {name: decoded.get(value, value) for name, value in zip(names, record, strict=True)}
        for record in records
    ]


def _without_padding(table: bytes) -> bytes:
    """Older programs and FoxPro leave room after the list of columns, or no end mark. pyshp refuses both."""
    length = int.from_bytes(table[8:10], "little")
    end = next((at for at in range(32, length, 32) if table[at] in b"\r\0" or at + 32 > length), length)
    if table[end:length] == b"\r":
        return table
    return b"".join([table[:8], struct.pack("<H", end + 1), table[10:end], b"\r", table[length:]])


def _encoding(words: list[bytes], page: bytes | None, driver: int | None) -> str:
    declared = _code_page((page or b"")[:80].decode("ascii", "ignore"))
    if declared and declared not in ("cp1252", "iso8859-1"):
        return declared
    # Many programs write UTF-8 under the Western default. Western text is hardly ever valid UTF-8.
    try:
        # A column's width may have cut the last letter in two.
        if not "".join(codecs.utf_8_decode(word, "strict", False)[0] for word in words).isascii():
            return "utf-8"
    except UnicodeDecodeError:
        pass
    return declared or (f"cp{driver}" if driver else "utf-8")


def _code_page(text: str) -> str | None:
    """A .cpg file may say UTF-8, 65001, 1252, ANSI 1252 or 88591."""
    text = re.sub(r"^(ANSI|OEM|WINDOWS|CP)[ _-]?(?=\d)", "", text.strip("\0 \r\n").upper())
    if iso := re.fullmatch(r"(?:ISO)?[ _-]?(?:8859[_-]?|2859)(\d+)", text):
        text = f"iso8859-{iso[1]}"
    try:
        name = codecs.lookup(f"cp{text}" if text.isdecimal() else text).name
        b" ".decode(name)
    except (LookupError, ValueError):
        return None
    return name
