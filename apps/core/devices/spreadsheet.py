"""Reads a list of devices from CSV, as spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from django.conf import settings

from apps.core.devices.models import CONTACT, EXTERNAL_ID, MSISDN
from apps.core.runtime.text.cells import from_cell

MAX_FILE_SIZE = 64 * 1024 * 1024
HEADER_WITHIN = 20  # Rows. Titles and notes may come first.
COLUMNS = {
    **dict.fromkeys(("ueid", "ueserviceid"), "ueId"),
    **dict.fromkeys(("groups", "group", "groupid", "groupids"), "groups"),
    "gateway": "gateway",
    **dict.fromkeys(("msisdn", "phone", "phonenumber"), "msisdn"),
    "externalid": "external_id",
    "triggerport": "trigger_port",
}
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class DeviceFileError(ValueError):
    pass


class Row(NamedTuple):
    line: int
    ue_id: str
    gateway: str | None  # None if the file has no such column.
    groups: list[str]
    contact: dict[str, Any]  # The columns of `CONTACT` that the file has.


def read_devices(raw: bytes, encoding: str | None = None) -> tuple[list[Row], list[str]]:
    """The rows, and the names of the columns that were ignored."""
    if len(raw) > MAX_FILE_SIZE:
        raise DeviceFileError(f"The file is larger than the limit of {MAX_FILE_SIZE // 2**20} MiB.")
    header, records = _table(_decode(raw, encoding))
    names = [_column(cell) for cell in header]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise DeviceFileError(f"The header has two columns for {repeated[0]}.")
    rows = []
    for line, cells in records:
        if any(cells[len(header) :]):
            raise DeviceFileError(
                f"Line {line} has more cells than the header. Put a list of groups in quotes."
            )
        # Joined exports repeat the header, and text pasted from a chat ends with a fence.
        if any(cells) and cells[: len(header)] != header and cells != ["```"]:
            rows.append(_row(line, dict(zip(names, cells + [""] * len(names), strict=False))))
    if not rows:
        raise DeviceFileError("The file has a header, but no devices.")
    if TOTAL.fullmatch(rows[-1].ue_id):
        raise DeviceFileError(f"Line {rows[-1].line} looks like a row of totals, not a device. Remove it.")
    return rows, [cell for cell, name in zip(header, names, strict=True) if cell and not name]


def _decode(raw: bytes, encoding: str | None) -> str:
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise DeviceFileError("This is a workbook. Save it as CSV.")
    unmarked = "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else encoding or "utf-8"
    try:
        text = raw.decode(next((name for mark, name in MARKS if raw.startswith(mark)), unmarked))
    except LookupError:
        raise DeviceFileError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        advice = "Save it as CSV UTF-8, or name its encoding, such as --encoding cp1252."
        raise DeviceFileError(f"Line {line} is not {error.encoding.upper()}. {advice}") from None
    # Some programs save an accent apart from its letter, where devices and people type one character.
    return unicodedata.normalize("NFC", text.removeprefix("\ufeff").rstrip("\x1a"))


def _column(cell: str) -> str:
    return COLUMNS.get(re.sub("[^a-z]", "", cell.lower()), "")


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [from_cell(cell.strip()) for cell in cells]
    except csv.Error as error:
        raise DeviceFileError(f"Line {reader.line_num} is not CSV: {error}.") from None


def _table(text: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The separator is the one under which a row has the column ueId."""
    for delimiter in ",;\t|":
        records = _records(text, delimiter)
        for _, (_, cells) in zip(range(HEADER_WITHIN), records, strict=False):
            if "ueId" in (_column(cell) for cell in cells if not re.search("[,;\t|]", cell)):
                return cells, records
    raise DeviceFileError("No header row has the column ueId." if text.strip() else "The file is empty.")


def _row(line: int, cells: dict[str, str]) -> Row:
    groups = [name.strip() for name in re.split("[,;|\n]", cells.get("groups", "")) if name.strip()]
    if not cells["ueId"]:
        raise DeviceFileError(f"Line {line} has no ueId.")
    for name in (cells["ueId"], *groups, cells.get("msisdn", "")):
        if len(name) > settings.VAE_MAX_IDENTIFIER or not name.isprintable():
            limit = settings.VAE_MAX_IDENTIFIER
            raise DeviceFileError(
                f"Line {line}: {name[:40]!r} is not an id of at most {limit} printable characters."
            )
        if ROUNDED.fullmatch(name):
            raise DeviceFileError(
                f"Line {line}: a spreadsheet has rounded {name}. Format the column as text."
            )
    return Row(line, cells["ueId"], cells.get("gateway"), groups, _contact(line, cells))


def digits_of(number: str) -> str:
    """An international number, without what people write around it."""
    return re.sub(r"^(tel:)?(\+|00)|\(0\)|[-\s()./]", "", number)


def _contact(line: int, cells: dict[str, str]) -> dict[str, Any]:
    contact: dict[str, Any] = {name: cells[name] for name in CONTACT if name in cells}
    if number := contact.get("msisdn"):
        contact["msisdn"] = digits_of(number)
        if not re.match(MSISDN, contact["msisdn"]):
            raise DeviceFileError(f"Line {line}: {number[:40]!r} is not a number with its country code.")
    if (name := contact.get("external_id")) and (len(name) > 255 or not re.match(EXTERNAL_ID, name)):
        raise DeviceFileError(f"Line {line}: the externalId {name[:40]!r} is not a name, @ and a domain.")
    if port := contact.get("trigger_port"):
        if not re.fullmatch(r"[0-9]{1,5}([.,]0+)?", port) or int(re.split("[.,]", port)[0]) > 65535:
            raise DeviceFileError(f"Line {line}: the triggerPort {port[:40]!r} is not a number up to 65535.")
        contact["trigger_port"] = int(re.split("[.,]", port)[0])
    elif "trigger_port" in contact:
        contact["trigger_port"] = None
    return contact
