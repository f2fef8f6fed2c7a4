"""What the readers of CSV and of workbooks have in common."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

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

Records = Iterator[tuple[int, list[str]]]  # The cells of each row, after its line's number.


class DeviceFileError(ValueError):
    pass


class Unusable(str):
    """In place of a workbook's cell, what is wrong with it. That matters only in a column that we read."""


class Table(NamedTuple):
    header: list[str]
    records: Records


def column(cell: str) -> str:
    return COLUMNS.get(re.sub("[^a-z]", "", cell.lower()), "")


def find_table(records: Records) -> Table | None:
    """It starts at the row that has the column ueId."""
    for _, cells in islice(records, HEADER_WITHIN):
        if "ueId" in (column(cell) for cell in cells if not re.search("[,;\t|]", cell)):
            return Table(cells, records)
    return None
