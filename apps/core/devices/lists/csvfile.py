"""Finds the table of devices in CSV, as spreadsheets save it."""

import codecs
import csv
import io
from itertools import chain

from apps.core.devices.lists.tables import DeviceFileError, Records, Table, find_table
from apps.core.runtime.text.encodings import caveat

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
END = "\ud800"  # A last line that no file can hold. A quote that is never closed swallows it.


def read_table(raw: bytes, encoding: str | None) -> Table:
    """The separator is the one under which a row has the column ueId."""
    text, fault = _decode(raw, encoding), None
    for delimiter in ",;\t|":
        try:
            if table := find_table(_records(text, delimiter)):
                return table
        except DeviceFileError as error:
            fault = fault or error
    if text.lstrip().startswith("<"):
        raise DeviceFileError("This is HTML or XML, whatever its name says. Save it as .xlsx or CSV.")
    raise fault or DeviceFileError(
        "No header row has the column ueId." if text.strip() else "The file is empty."
    )


def _decode(raw: bytes, encoding: str | None) -> str:
    unmarked = "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else encoding or "utf-8"
    try:
        text = raw.decode(next((name for mark, name in MARKS if raw.startswith(mark)), unmarked))
    except LookupError:
        raise DeviceFileError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        advice = "Save it as CSV UTF-8, or name its encoding, such as --encoding cp1252."
        raise DeviceFileError(f"Line {line} is not {error.encoding.upper()}. {advice}{caveat(raw)}") from None
    # Files that were joined have a mark where each began.
    return text.removeprefix("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")


def _records(text: str, delimiter: str) -> Records:
    lines = chain(io.StringIO(text, newline=None), [END])
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == [END]:
                return
            if cells and cells[-1].endswith(END):
                raise DeviceFileError(f"Line {start} opens a quote that is never closed.")
            yield reader.line_num, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise DeviceFileError(f"Line {start} is not CSV: {error}.") from None
