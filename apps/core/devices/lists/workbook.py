"""Finds the table of devices in an .xlsx workbook, and gives each cell as the text that it stands for."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from functools import lru_cache
from typing import IO, Any

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.escape import unescape

from apps.core.devices.lists import names
from apps.core.devices.lists.tables import DeviceFileError, Records, Table, Unusable, column, find_table
from apps.core.devices.lists.workbook_parts import Package, unpack

MAX_COLUMNS = 256
MAX_TEXT = 64 * 1024 * 1024  # Characters. Any number of cells can share one long string.
FORMAT_PIECE = re.compile(r'"[^"]*"|\\.|[-0# +()/]')

# It warns of each feature that it would lose in saving, which we never do.
warnings.filterwarnings("ignore", module=r"openpyxl\.")


def read_table(raw: bytes, sheet: str = "") -> Table:
    records = _header_and_rows(raw, sheet)
    return Table(next(records)[1], records)


def _header_and_rows(raw: bytes, wanted: str) -> Records:
    with tempfile.TemporaryFile() as file, _faults_named():
        header, records = _choose(_tables(raw, file, wanted), wanted)
        while not header[-1].strip():
            header.pop()
        yield 0, header
        # Notes beside the table do no harm, but a cell after the groups may be one more of them.
        width, size = len(header) + (column(header[-1]) == "groups"), 0
        for line, cells in records:
            if (size := size + sum(map(len, cells))) > MAX_TEXT:
                raise DeviceFileError(f"The sheet is past the limit of {MAX_TEXT // 2**20} MiB of text.")
            yield line, cells[:width]


@contextmanager
def _faults_named() -> Iterator[None]:
    try:
        yield
    except DeviceFileError:
        raise
    except Exception as error:  # The libraries have no error of their own for a bad file.
        cause = str(error.__cause__ or error)[:100]
        raise DeviceFileError(f"The workbook is damaged or cut short ({cause}). Save it again.") from None


def _tables(raw: bytes, file: IO[bytes], wanted: str) -> dict[str, Table]:
    """By sheet. Hidden ones count only if they are asked for, or if no other has devices."""
    package = unpack(raw, file)
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    sheets = [each for each in book.worksheets if not wanted or each.title.casefold() == wanted.casefold()]
    if wanted and not sheets:
        raise DeviceFileError(
            f"There is no sheet {wanted!r}. The workbook has: {', '.join(book.sheetnames)}."
        )
    found = {each: table for each in sheets if (table := find_table(_records(each, package)))}
    visible = {each: table for each, table in found.items() if each.sheet_state == "visible"}
    return {each.title: table for each, table in (visible or found).items()}


def _choose(tables: dict[str, Table], wanted: str) -> Table:
    if not tables:
        where = f"the sheet {wanted!r}" if wanted else "any sheet"
        raise DeviceFileError(f"No header row of {where} has the column ueId.")
    if len(tables) > 1:
        first = next(iter(tables))
        raise DeviceFileError(
            f"Several sheets have the column ueId: {', '.join(tables)}. Name one, such as --sheet {first!r}."
        )
    return next(iter(tables.values()))


def _records(sheet: Any, package: Package) -> Records:
    notes = package.notes[sheet._worksheet_path]
    uncomputed = notes.uncomputed
    ranges: Any = map(range_boundaries, notes.merged)
    merged = {(top, left - 1): bottom for left, top, _, bottom in ranges if bottom > top}
    above: dict[int, tuple[int, str]] = {}  # By column: how far down a merged cell goes, and its text.
    sheet.reset_dimensions()  # Some programs state too few rows.
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = ["" if cell.value is None else _text(cell) for cell in row[:MAX_COLUMNS]]
        for index in range(len(cells) if uncomputed or merged else 0):
            if (formula := uncomputed.get(place := f"{get_column_letter(index + 1)}{line}")) is not None:
                cells[index] = _formula(place, formula)
            if bottom := merged.get((line, index)):
                above[index] = bottom, cells[index]
        if any(cells):
            cells += [""] * (max(above, default=-1) + 1 - len(cells))
            for index, (bottom, text) in above.items():
                if line <= bottom:
                    cells[index] = text
            yield line, cells


def _formula(place: str, formula: str) -> str:
    if names.QUOTED.fullmatch(f"={formula}"):
        return f"={formula}"
    return Unusable(f"{place} is a formula without a result, or gives 0. Recalculate and save the workbook.")


def _text(cell: Any) -> str:
    value = cell.value
    if cell.data_type == "e":
        return Unusable(f"{cell.coordinate} holds the error {value[:40]}.")
    if isinstance(value, str):
        return unescape(value)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, date | time | timedelta):
        return Unusable(
            f"a spreadsheet has made a date or time of {cell.coordinate}. Enter it again as text."
        )
    if abs(value) >= 10**names.EXACT_DIGITS:
        advice = f"It keeps {names.EXACT_DIGITS} digits of a number, so enter it again as text."
        return Unusable(f"a spreadsheet has rounded {cell.coordinate}. {advice}")
    if value != int(value) or value < 0:
        return f"{value:.15g}"
    return _shown(str(int(value)), cell.number_format)


@lru_cache(64)
def _pieces(number_format: str) -> list[str]:
    """Empty unless the format only pads the digits and puts text among them."""
    pieces = FORMAT_PIECE.findall(number_format[:100])
    return pieces if "".join(pieces) == number_format and {"0", "#"} & set(pieces) else []


def _shown(digits: str, number_format: str) -> str:
    """Formats such as 00000 and "+"0 hold the zeros and the plus that a number cannot."""
    if not (pieces := _pieces(number_format)):
        return digits
    first = min(index for index, piece in enumerate(pieces) if piece in ("0", "#"))
    text = ""
    for index, piece in reversed(list(enumerate(pieces))):
        if piece in ("0", "#"):
            taken = digits if index == first else digits[-1:]
            text, digits = (taken or piece.strip("#")) + text, digits[:-1]
        else:
            text = (piece[1:] if piece.startswith("\\") else piece.strip('"')) + text
    return text
