"""Reads a list of devices from CSV or from a workbook."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from django.conf import settings

from apps.core.devices import numbers
from apps.core.devices.lists import csvfile, names
from apps.core.devices.lists.names import CellError
from apps.core.devices.lists.tables import MAX_FILE_SIZE, DeviceFileError, Table, Unusable, column
from apps.core.devices.models import CONTACT, EXTERNAL_ID, Device, Group
from apps.core.devices.notation import NumberError
from apps.core.runtime.text.spaces import plain

ZIP, COMPOUND = b"PK\3\4", b"\xd0\xcf\x11\xe0"
PORT = re.compile(r"([0-9]{1,5}|[1-9][0-9]?[ .,'\u2019\u00a0\u202f][0-9]{3})([.,]0+)?")
FRACTION = re.compile(r"[0-9]+[.,][0-9]*[1-9]")
ADVICE: dict[type, str] = {
    numbers.RegionNeededError: " Write it with + and that code, or name its country, such as --region GB.",
    numbers.TwoReadingsError: " Write it with +, or choose --ambiguous national or international.",
}


class Row(NamedTuple):
    line: int
    ue_id: str
    gateway: str | None  # None if the file has no such column.
    groups: list[str]
    contact: dict[str, Any]  # The columns of `CONTACT` that the file has.


def read_devices(
    raw: bytes,
    encoding: str | None = None,
    *,
    region: str | None = None,
    ambiguous: str = "",
    sheet: str = "",
) -> tuple[list[Row], list[str]]:
    """The rows, and the names of the columns that were ignored."""
    header, records = _table(raw, encoding, sheet)
    header = [names.tidy(cell) for cell in header]
    columns = [column(cell) for cell in header]
    if repeated := [name for name in columns if name and columns.count(name) > 1]:
        raise DeviceFileError(f"The header has two columns for {repeated[0]}.")
    reader = _Reader(settings.VAE_PHONE_REGION if region is None else region, ambiguous)
    rows, totals = [], ""
    for line, record in records:
        cells = [cell if isinstance(cell, Unusable) else names.tidy(cell) for cell in record]
        if any(cells[len(header) :]):
            raise DeviceFileError(
                f"Line {line} has more cells than the header. Put a list of groups in one cell, in quotes."
            )
        # Joined exports repeat the header, and text pasted from a chat ends with a fence.
        if any(cells) and cells[: len(header)] != header and cells != ["```"]:
            named = dict(zip(columns, cells + [""] * len(columns), strict=False))
            if named["ueId"] == header[columns.index("ueId")]:
                raise DeviceFileError(f"Line {line} is a second header, which differs from the first.")
            is_total = names.TOTAL.fullmatch(named["ueId"])
            totals = f"Line {line} looks like a row of totals, not a device. Remove it." if is_total else ""
            try:
                rows.append(reader.row(line, named))
            except CellError as error:
                raise DeviceFileError(totals or f"Line {line}: {error}") from None
    if totals or not rows:
        raise DeviceFileError(totals or "The file has a header, but no devices.")
    reader.devices.require_no_fractions(row.ue_id for row in rows)
    reader.groups.require_no_fractions(name for row in rows for name in row.groups)
    return rows, [cell for cell, name in zip(header, columns, strict=True) if cell and not name]


def _table(raw: bytes, encoding: str | None, sheet: str) -> Table:
    if len(raw) > MAX_FILE_SIZE:
        raise DeviceFileError(f"The file is larger than the limit of {MAX_FILE_SIZE // 2**20} MiB.")
    if raw.startswith(COMPOUND):
        if "EncryptedPackage".encode("utf-16-le") in raw:
            raise DeviceFileError("This workbook is encrypted. Save it without its password.")
        raise DeviceFileError("This is a workbook in the old .xls format. Save it as .xlsx or CSV.")
    if raw.startswith(ZIP):
        from apps.core.devices.lists import workbook  # Every process would pay for its library.

        return workbook.read_table(raw, sheet)
    return csvfile.read_table(raw, encoding)


class _Decimals:
    """The ids such as 123.0 in one column. They stand for 123, unless they are stored just so."""

    def __init__(self, stored: Iterable[str]) -> None:
        self.stored = cache(lambda: set(stored))
        self.shortened = ""

    def is_stored(self, name: str) -> bool:
        if name not in self.stored() and names.FLOAT.fullmatch(name):
            self.shortened = name
        return name in self.stored()

    def require_no_fractions(self, ids: Iterable[str]) -> None:
        if self.shortened and (other := next(filter(FRACTION.fullmatch, ids), "")):
            advice = f"Write it without its zero, or as '{self.shortened} to keep it."
            raise DeviceFileError(f"{self.shortened} may be a whole number, or an id like {other}. {advice}")


class _Reader:
    def __init__(self, region: str, ambiguous: str) -> None:
        self.region, self.ambiguous = region, ambiguous
        self.devices = _Decimals(Device.objects.values_list("ue_id", flat=True))
        self.groups = _Decimals(Group.objects.values_list("group_id", flat=True))

    def row(self, line: int, cells: dict[str, str]) -> Row:
        for name, cell in cells.items():
            if name and isinstance(cell, Unusable):
                raise CellError(cell)
        if not (ue_id := names.read_name(cells["ueId"], self.devices.is_stored)):
            raise DeviceFileError(f"Line {line} has no ueId.")
        contact: dict[str, Any] = {
            name: names.text_of(plain(cells[name])) for name in CONTACT if name in cells
        }
        if number := contact.get("msisdn"):
            contact["msisdn"] = self.msisdn(number, ue_id)
        if (name := contact.get("external_id", "")) and (len(name) > 255 or not re.match(EXTERNAL_ID, name)):
            raise CellError(f"the externalId {name[:40]!r} is not a name, @ and a domain.")
        if "trigger_port" in contact:
            contact["trigger_port"] = _port(contact["trigger_port"])
        gateway = names.text_of(cells["gateway"]) if "gateway" in cells else None
        groups = names.read_list(cells.get("groups", ""), self.groups.is_stored)
        return Row(line, ue_id, gateway, groups, contact)

    def msisdn(self, text: str, ue_id: str) -> str:
        try:
            return numbers.read_msisdn(text, self.region, self.ambiguous)
        except NumberError as error:
            # An export has the numbers that were stored before they were checked, too.
            if re.fullmatch(r"\+[0-9]+", text) and Device.objects.filter(ue_id=ue_id, msisdn=text[1:]):
                return text[1:]
            raise CellError(f"{text[:40]!r} {error}.{ADVICE.get(type(error), '')}") from None


def _port(text: str) -> int | None:
    if not text:
        return None
    if re.fullmatch("[1-9][0-9]?[.,]000", text):
        raise CellError(f"the triggerPort {text} may be {text[:-4]} or {text[:-4]}000. Write digits only.")
    if names.ROUNDED.fullmatch(text):
        text = names.read_name(text)  # It refuses a number that has lost digits.
    written = PORT.fullmatch(text.removeprefix("'"))
    if not written or (port := int(re.sub(r"\D", "", written[1]))) > 65535:
        raise CellError(f"the triggerPort {text[:40]!r} is not a number up to 65535.")
    return port


def digits_of(number: str) -> str:
    """An international number, without what people write around it. It need not be possible."""
    try:
        return numbers.read_msisdn(number, form=numbers.INTERNATIONAL)
    except NumberError:
        return re.sub(r"\A(tel:)?(\+|00)|\(0\)|[-\s()./]", "", number)
