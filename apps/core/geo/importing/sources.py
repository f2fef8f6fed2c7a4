"""Opens files, folders and archives, and tells formats apart by their content."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from apps.core.geo.importing import texts
from apps.core.geo.importing.job import MAX_FILE_SIZE, AreaFileError, Feature, Job, listed, quoted

Read = Callable[[int], bytes]  # Returns at most that many bytes.

FORMATS = "GeoJSON, TopoJSON, Esri JSON, WZDx, Shapefile, GeoPackage, KML and KMZ"
SIDECARS = (".dbf", ".shx", ".prj", ".cpg")
JSON = (".json", ".geojson", ".topojson", ".ndjson", ".jsonl", ".geojsonl", ".geojsons", ".geojsonseq")
KNOWN = (*JSON, ".shp", ".gpkg", ".kml", ".kmz", ".zip", ".gz")
OTHERS = {
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"BZh": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"fgb\x03": "FlatGeobuf",
    b"PAR1": "Parquet",
    b"%PDF": "a PDF",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}
MAX_DEPTH = 2  # An archive may hold archives, such as a zip of KMZ files. Those may not.
PIECE = 2**20


class Source(NamedTuple):
    files: Mapping[str, Read]
    chosen: list[str]  # The others may be parts of a shapefile.
    stem: str = ""
    depth: int = 0

    def beside(self, name: str, suffix: str, job: Job) -> bytes | None:
        wanted = (name.rpartition(".")[0] + suffix).lower()
        found = next((each for each in self.files if each.lower() == wanted), None)
        return None if found is None else self.read(found, job)

    def read(self, name: str, job: Job) -> bytes:
        raw = self.files[name](MAX_FILE_SIZE + 1)
        if len(raw) > MAX_FILE_SIZE:
            raise AreaFileError(f"The file is larger than the limit of {MAX_FILE_SIZE // 2**20} MiB.")
        return raw


def on_disk(path: Path) -> Source:
    """A file with those of its name beside it, or the files of a folder."""
    if path.is_dir():
        files = {each.name: partial(_from_disk, each) for each in sorted(path.iterdir()) if each.is_file()}
        return Source(files, _data_among(files), path.resolve().name)
    path.stat()
    files = {path.name: partial(_from_disk, path)}
    if path.suffix.lower() in (".shp", *SIDECARS):
        near = (each for each in path.parent.iterdir() if each.stem.lower() == path.stem.lower())
        files |= {
            each.name: partial(_from_disk, each) for each in near if _suffix(each.name) in (".shp", *SIDECARS)
        }
    journal = path.with_name(f"{path.name}-wal")
    if _suffix(path.name) == ".gpkg" and journal.exists() and journal.stat().st_size:
        raise AreaFileError(
            f"Its latest changes are still in {journal.name}. Close the program that edits it."
        )
    return given(files)


def _from_disk(path: Path, limit: int) -> bytes:
    with path.open("rb") as stream:
        return _drained(stream, limit)


def _drained(stream: io.BufferedIOBase, limit: int) -> bytes:
    """In pieces, since `read` reserves all that it is asked for."""
    whole = io.BytesIO()
    while whole.tell() < limit and (piece := stream.read(min(PIECE, limit - whole.tell()))):
        whole.write(piece)
    return whole.getvalue()


def given(files: Mapping[str, Read]) -> Source:
    """A lone file may have any name."""
    alone = len(files) == 1 and _suffix(next(iter(files))) not in SIDECARS
    chosen = list(files) if alone else _data_among(files)
    return Source(files, chosen, re.sub(r"\.[^.]*(\.gz|(?<=\.shp)\.zip)?$", "", chosen[0]))


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def _data_among(files: Mapping[str, Read]) -> list[str]:
    visible = [name for name in files if not re.search(r"(^|/)(__MACOSX/|\._)", name)]
    if chosen := [name for name in visible if _suffix(name) in KNOWN]:
        return chosen
    if any(_suffix(name) in SIDECARS for name in visible):
        raise AreaFileError("The shapefile lacks its .shp file, which has the shapes.")
    raise AreaFileError(
        f"It holds no file in a known format ({FORMATS}), but {listed(visible, 10) or 'nothing'}."
    )


def features(source: Source, job: Job) -> Iterator[Feature]:
    for name in source.chosen:
        try:
            yield from _features_in(name, source, job)
        except texts.NoGeodata as error:
            if len(source.chosen) == 1:
                raise
            if _suffix(name) != ".json":
                raise AreaFileError(f"In {quoted(name)}: {error}") from None
            job.notes.append(f"Not read, since it has no features: {quoted(name)}.")  # Such as metadata.
        except AreaFileError as error:
            if len(source.chosen) == 1:
                raise
            raise AreaFileError(f"In {quoted(name)}: {error}") from None


def _features_in(name: str, source: Source, job: Job) -> Iterator[Feature]:
    path = PurePosixPath(name)
    # Where a file is one layer, another that was not chosen is never unpacked.
    if _suffix(name) == ".shp" and not job.wants(name, path.name, path.stem):
        return
    raw = source.read(name, job)
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\x1f\x8b")):
        if source.depth >= MAX_DEPTH:
            raise AreaFileError(f"It has archives within archives, more than the limit of {MAX_DEPTH} deep.")
        if raw.startswith(b"PK"):
            files = _unzipped(raw, job)
            inner = Source(files, _data_among(files), depth=source.depth + 1)
        else:
            inner = Source({path.stem: partial(_gunzipped, raw, job)}, [path.stem], depth=source.depth + 1)
        yield from features(inner, job)
    elif raw.startswith(b"\0\0\x27\x0a"):
        from apps.core.geo.importing.readers import shapefiles

        if _suffix(name) == ".shp" or job.wants(name):
            yield from shapefiles.features(raw, name, partial(source.beside, name, job=job), job)
    elif raw.startswith(b"SQLite format 3\0"):
        from apps.core.geo.importing.readers import geopackage

        yield from geopackage.features(raw, name, job)
    elif other := "a tar archive" if raw[257:262] == b"ustar" else _other_format(raw):
        raise AreaFileError(f"The file is {other}. These can be read, also in a zip: {FORMATS}.")
    elif texts.head(raw).startswith("<"):
        from apps.core.geo.importing.readers import kml

        yield from kml.features(raw, name, source.files, job)
    elif _suffix(name) in (".shp", ".gpkg", ".zip", ".kmz") and not texts.head(raw).startswith("{"):
        raise AreaFileError(
            f"The file is {'damaged' if raw else 'empty'}: it does not start as a {path.suffix} does."
        )
    else:
        from apps.core.geo.importing.readers import documents

        yield from documents.features(raw, name, source.depth > 0, job)


def _other_format(raw: bytes) -> str:
    return next((name for start, name in OTHERS.items() if raw.startswith(start)), "")


def _unzipped(raw: bytes, job: Job) -> dict[str, Read]:
    job.spend("files", raw.count(b"PK\x01\x02"))  # Before zipfile builds its list of them.
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise AreaFileError(f"The archive is damaged or cut short: {error}.") from None

    def unpack(member: zipfile.ZipInfo, limit: int) -> bytes:
        if member.flag_bits & 1:
            raise AreaFileError("The archive needs a password. Unpack it first.")
        # zipfile unpacks the other methods with no bound on their size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise AreaFileError("The archive is packed with another method than Deflate. Unpack it first.")
        job.spend("bytes when unpacked", member.file_size)  # zipfile stops there, whatever the data holds.
        try:
            with archive.open(member) as stream:
                return _drained(stream, limit)  # type: ignore[arg-type]
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
            raise AreaFileError(f"The archive is damaged or cut short: {error}.") from None

    members = (member for member in archive.infolist() if not member.filename.endswith("/"))
    return {member.filename.replace("\\", "/"): partial(unpack, member) for member in members}


def _gunzipped(raw: bytes, job: Job, limit: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(raw)) as stream:
            content = _drained(stream, limit)
    except (OSError, zlib.error, EOFError) as error:
        raise AreaFileError(f"The archive is damaged or cut short: {error}.") from None
    job.spend("bytes when unpacked", len(content))
    return content
