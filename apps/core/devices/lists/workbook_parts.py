"""Unpacks an .xlsx file within limits, so that the library gets only what it can read in bounded memory.

It also notes what the library's streaming mode does not tell: merged cells, and formulas without a result.
"""

import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import IO, NoReturn
from xml.parsers import expat

from apps.core.devices.lists.tables import MAX_FILE_SIZE, DeviceFileError

MAX_PARTS = 5000
MAX_SHEETS = 256
MAX_ROWS = 300_000  # In all sheets.
LAST_ROW = 1_048_576  # Of the format.
MAX_ELEMENTS = 4_000_000
MAX_KEPT = 500_000  # Elements and attributes that stay in memory together: all but rows and strings.
MAX_TAG = 1024 * 1024  # Bytes from one tag to the next.
MAX_DEPTH = 50
MAX_STYLES = 100_000  # The library is slow to read them. Excel allows 65,490 cell formats.
CHUNK = 64 * 1024
UNREAD = re.compile(r"xl/(calcChain|pivot|comments|threadedComments|externalLinks|theme)|customXml/")
STREAMED = re.compile(r"xl/(worksheets/[^/]+|sharedStrings\.xml)", re.IGNORECASE)


@dataclass
class Notes:
    merged: list[str] = field(default_factory=list)  # Ranges, such as B2:B5.
    uncomputed: dict[str, str] = field(default_factory=dict)  # Formulas by cell.


@dataclass
class Package:
    notes: dict[str, Notes] = field(default_factory=dict)  # By part.
    elements: int = 0
    kept: int = 0
    rows: int = 0
    sheets: int = 0
    styles: int = 0


def unpack(raw: bytes, into: IO[bytes]) -> Package:
    """Writes the parts that matter as a new archive, whose sizes are true."""
    if raw.count(b"PK\1\2") > MAX_PARTS:  # Before the directory is read into memory.
        _refuse(f"{MAX_PARTS:,} parts")
    package = Package()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(into, "w") as copy:
        _require_xlsx(source.namelist())
        parts = {
            part.filename: part
            for part in source.infolist()
            if part.filename.endswith((".xml", ".rels")) and not UNREAD.match(part.filename)
        }
        if sum(part.file_size for part in parts.values()) > MAX_FILE_SIZE:
            _refuse(f"{MAX_FILE_SIZE // 2**20} MiB when unpacked")
        for name, part in parts.items():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("a compression that workbooks do not use")
            with source.open(part) as packed, copy.open(name, "w") as unpacked:
                _Scan(package, name).copy(packed, unpacked)
    return package


def _require_xlsx(parts: list[str]) -> None:
    if "content.xml" in parts:
        raise DeviceFileError("This is an OpenDocument file, such as .ods. Save it as .xlsx or CSV.")
    if "xl/workbook.bin" in parts:
        raise DeviceFileError("This is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
    if any(name.endswith(".iwa") for name in parts):
        raise DeviceFileError("This is a file of Apple's Numbers. Export it as .xlsx or CSV.")
    if not any(name.startswith("xl/") for name in parts):
        raise DeviceFileError("This is a ZIP archive, but no .xlsx workbook. Unpack it first.")


def _refuse(limit: str) -> NoReturn:
    raise DeviceFileError(f"The workbook is past the limit of {limit}. Save the sheet of devices as CSV.")


class _Scan:
    def __init__(self, package: Package, name: str) -> None:
        self.package, self.streamed = package, bool(STREAMED.fullmatch(name))
        self.notes = package.notes[name] = Notes()
        self.path: list[str] = []
        self.kept_before = self.row = 0
        self.cell: dict[str, str] = {}  # Its attributes, and the text of its formula and value.

    def copy(self, packed: IO[bytes], unpacked: IO[bytes]) -> None:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self.start, self.end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self.text, self.doctype
        since_tag = 0
        while chunk := packed.read(CHUNK):
            before = self.package.elements
            parser.Parse(chunk)
            since_tag = since_tag + len(chunk) if self.package.elements == before else 0
            if since_tag > MAX_TAG:
                _refuse(f"{MAX_TAG // 2**20} MiB in one XML element")
            unpacked.write(chunk)
        parser.Parse(b"", True)

    def doctype(self, *_: object) -> None:
        raise DeviceFileError("The workbook's XML has a DOCTYPE, which no spreadsheet writes.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        package, name = self.package, tag.rpartition(":")[2]
        self.path.append(name)
        if self.is_dropped():
            self.kept_before = package.kept
        package.elements += 1
        package.kept += 1 + len(attributes)
        if package.elements > MAX_ELEMENTS or package.kept > MAX_KEPT or len(self.path) > MAX_DEPTH:
            _refuse("cells, styles and other XML elements")
        if name == "c":
            self.cell = {"r": attributes.get("r", ""), "t": attributes.get("t", "")}
        elif name in ("f", "v"):
            self.cell[name] = ""
        elif name == "row" and self.streamed:
            self.start_row(attributes)
        elif name == "mergeCell":
            self.notes.merged.append(attributes["ref"])
        elif len(self.path) == 3 and self.path[0] == "styleSheet":
            package.styles += 1
            if package.styles > MAX_STYLES:
                _refuse(f"{MAX_STYLES:,} styles")
        elif name == "sheet":
            package.sheets += 1
            if package.sheets > MAX_SHEETS:
                _refuse(f"{MAX_SHEETS} sheets")
        elif name == "workbook" and "purl.oclc.org" in attributes.get("xmlns", ""):
            raise DeviceFileError("This is a Strict Open XML workbook. Save it as an ordinary .xlsx or CSV.")

    def start_row(self, attributes: dict[str, str]) -> None:
        number = float(attributes.get("r", self.row + 1))
        if not self.row < number <= LAST_ROW:  # The library would leave it out.
            raise ValueError("rows out of order")
        self.row = int(number)
        self.package.rows += 1
        if self.package.rows > MAX_ROWS:
            _refuse(f"{MAX_ROWS:,} rows")

    def is_dropped(self) -> bool:
        """The library empties a row or a string once it has read it."""
        return self.streamed and self.path in (["worksheet", "sheetData", "row"], ["sst", "si"])

    def text(self, data: str) -> None:
        if (name := self.path[-1]) in ("f", "v") and name in self.cell:
            self.cell[name] = (self.cell[name] + data)[:300]

    def end(self, _: str) -> None:
        if self.is_dropped():
            self.package.kept = self.kept_before
        if self.path.pop() == "c" and "f" in (cell := self.cell):
            value = cell.get("v")
            is_text = cell["t"] == "inlineStr" or (cell["t"] == "str" and value is not None)
            # 0 is what some programs save for any formula, and what one gives for an empty cell.
            if value == "0" or not (value or is_text):
                if not cell["r"]:
                    raise DeviceFileError(f"Line {self.row} has a formula without a result.")
                self.notes.uncomputed[cell["r"]] = cell["f"]
                self.kept_before += 1
