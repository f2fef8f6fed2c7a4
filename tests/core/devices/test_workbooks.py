import io
import subprocess
import sys
import tracemalloc
import zipfile
from datetime import date

import openpyxl
import pytest

from apps.core.devices.lists import workbook_parts
from apps.core.devices.spreadsheet import DeviceFileError, read_devices

pytestmark = [pytest.mark.any_mode, pytest.mark.django_db]

HEADER = ["ueId", "groups", "msisdn", "triggerPort"]
ROWS = [HEADER, ["007", "north", "+447700900123", "5683"], ["356938035643809", "north", "+12025550143", None]]
CLEAN = "\n".join(",".join(cell or "" for cell in row) for row in ROWS).encode()
SHEET = "xl/worksheets/sheet1.xml"


def workbook(change=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in (sheets or {"Devices": ROWS}).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(sheet)
    book.save(file := io.BytesIO())
    return file.getvalue()


def archive(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name, content in parts.items():
            packed.writestr(name, content)
    return file.getvalue()


def edited(raw, old, new, part=SHEET):
    with zipfile.ZipFile(io.BytesIO(raw)) as packed:
        parts = {name: packed.read(name) for name in packed.namelist()}
    assert old in parts[part]
    return archive(parts | {part: parts[part].replace(old, new, 1)})


def with_cell(value):
    return workbook(Devices=[HEADER, ["a"], [value]])


def devices(raw, **options):
    return [row[1:] for row in read_devices(raw, **options)[0]]


def test_numeric_cells_read_as_their_digits_and_keep_the_zeros_and_plus_of_their_format():
    def formats(sheet):
        sheet["A2"].number_format, sheet["A3"].number_format = "000", "0.00E+00"
        sheet["C3"].number_format, sheet["D2"].number_format = '"+"0\\ 000\\ 000\\-0000', "#,##0.00"

    rows = [HEADER, [7, "north", 7700900123, 5683.0], [356938035643809, "north", 12025550143]]

    assert devices(workbook(formats, Devices=rows), region="GB") == devices(CLEAN)


def test_titles_notes_merged_cells_and_other_sheets_change_nothing():
    def decorate(sheet):
        sheet.merge_cells("A1:D1"), sheet.merge_cells("C4:C5")
        sheet["F3"], sheet["F4"], sheet["F5"], sheet["H4"] = "Fitted", date(2025, 3, 1), "=1/0", "a note"
        sheet.parent["Old"].sheet_state = "hidden"

    rows = [["Fleet, March"], [], *([None, *row] for row in ROWS)]
    raw = workbook(decorate, Notes=[["Read me"]], Old=[HEADER, ["gone"]], Devices=rows)

    assert devices(raw) == devices(CLEAN)
    assert read_devices(raw)[1] == ["Fitted"]


def test_rows_past_the_stated_dimension_are_read():
    assert devices(edited(workbook(), b'ref="A1:D3"', b'ref="A1:A2"')) == devices(CLEAN)


def test_one_of_several_sheets_must_be_named():
    raw = workbook(North=ROWS, South=[HEADER, ["b"]])

    with pytest.raises(DeviceFileError, match=r"North, South.*--sheet 'North'"):
        devices(raw)
    with pytest.raises(DeviceFileError, match=r"no sheet 'East'.*North, South"):
        devices(raw, sheet="East")
    assert devices(raw, sheet="north") == devices(CLEAN)


def test_formula_counts_by_its_saved_result():
    raw = with_cell('="car-"&ROW()')
    computed = edited(edited(raw, b"<v />", b"<v>car-3</v>"), b'r="A3"', b'r="A3" t="str"')

    assert [devices(each)[1][0] for each in (computed, with_cell('="007"'))] == ["car-3", "007"]
    for uncomputed in (raw, edited(raw, b"<v />", b"<v>0</v>")):  # The second as XlsxWriter leaves it.
        with pytest.raises(DeviceFileError, match="Line 3: A3 is a formula without a result"):
            devices(uncomputed)


FAULTS = {
    "date or time of A3": lambda: with_cell(date(2025, 3, 1)),
    "rounded A3": lambda: with_cell(8944110068256270054),
    "A3 holds the error #REF!": lambda: with_cell("#REF!"),
    "any sheet has the column ueId": lambda: workbook(Devices=[["name"], ["a"]]),
    "no devices": lambda: workbook(Devices=[HEADER]),
    "more cells": lambda: workbook(Devices=[["ueId", "groups"], ["a", "north", "water"]]),
    "cut short": lambda: workbook()[:-200],
    "damaged": lambda: edited(workbook(), b"</sheetData>", b""),
    "out of order": lambda: edited(workbook(), b'<row r="3"', b'<row r="99999999999"'),
    r"old \.xls": lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "password": lambda: b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"),
    r"\.ods": lambda: archive({"mimetype": "", "content.xml": ""}),
    r"\.xlsb": lambda: archive({"xl/workbook.bin": ""}),
    "Unpack it": lambda: archive({"devices.csv": CLEAN}),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_fault_is_named(cause):
    with pytest.raises(DeviceFileError, match=cause):
        devices(FAULTS[cause]())


def understated():
    """64 MiB of padding, of which the archive's directory admits 100 bytes."""
    raw = archive({SHEET: b"<a>" + b" " * 2**26})
    size = raw.rindex(b"PK\1\2") + 24
    return raw[:size] + (100).to_bytes(4, "little") + raw[size + 4 :]


def in_sheet(xml):
    return edited(workbook(), b"</sheetData>", xml + b"</sheetData>")


BOMBS = {
    "64 MiB when unpacked": lambda: in_sheet(b" " * 2**26),
    "damaged": understated,
    "DOCTYPE": lambda: edited(workbook(), b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'),
    "1 MiB in one XML element": lambda: in_sheet(b'<row ht="' + b"1" * 2**24 + b'"/>'),
    "XML elements": lambda: in_sheet(b"<row>" + b"<c/>" * 2**22 + b"</row>"),
    "other XML": lambda: in_sheet(b"<a>" * 2**22),
    "5,000 rows": lambda: in_sheet(b"<row/>" * 2**21),
    "256 sheets": lambda: edited(workbook(), b"<sheets>", b"<sheets>" + b"<sheet/>" * 300, "xl/workbook.xml"),
    "1,000 styles": lambda: edited(workbook(), b"</fonts>", b"<font/>" * 1000 + b"</fonts>", "xl/styles.xml"),
    "5,000 parts": lambda: archive(dict.fromkeys(map(str, range(5001)), "")),
}


@pytest.mark.parametrize("limit", BOMBS)
def test_workbook_past_a_limit_is_refused_in_little_memory(limit, monkeypatch):
    monkeypatch.setattr(workbook_parts, "MAX_ROWS", 5000)
    monkeypatch.setattr(workbook_parts, "MAX_KEPT", 5000)
    monkeypatch.setattr(workbook_parts, "MAX_STYLES", 1000)
    raw = BOMBS[limit]()
    devices(workbook())  # For its imports.

    tracemalloc.start()
    try:
        with pytest.raises(DeviceFileError, match=limit):
            devices(raw)
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


def test_workbook_library_is_not_loaded_for_csv():
    script = (
        "import sys, django; django.setup(); from apps.core.devices import admin, spreadsheet;"
        "spreadsheet.read_devices(b'ueId\\na'); sys.exit('openpyxl' in sys.modules)"
    )

    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
