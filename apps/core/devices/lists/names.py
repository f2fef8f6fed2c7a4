"""Ids in cells: what a spreadsheet has done to them, and how an export spells them so that they read back."""

import json
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal

from django.conf import settings

from apps.core.runtime.text.cells import as_cell, from_cell
from apps.core.runtime.text.spaces import as_typed, plain

EXACT_DIGITS = 15  # A spreadsheet keeps no more of a number.
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d\d", re.IGNORECASE)
FLOAT = re.compile(r"(0|[1-9][0-9]*)[.,]0+")
ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE|SPILL|CALC|ERROR)!|#{2,})|Err:\d{3}")
QUOTED = re.compile(r'="([^"]*)"')  # The formula with which programs keep a cell as text.
SEPARATORS = re.compile("[,;|\r\n]")
PYTHON_LIST = re.compile(r"\[('[^'\\]*'(, ?'[^'\\]*')*)\]")  # As pandas saves one.
DOUBTS = (
    (
        re.compile(
            r"(?!(\d+\.){3}\d+\Z)[1-9]\d{0,2}([,.'\u00a0\u2000-\u200a\u202f])\d{3}(\2\d{3})*"
        ),  # No IP address.
        "may be a number with its thousands set apart",
    ),
    (re.compile(r"[0-9]*[\uff10-\uff19]\d*"), "has full-width digits"),
    (re.compile(r"NaN|nan|NULL|null|N/A|n/a|<NA>|\\N"), "may stand for an empty cell"),
)
ORDINARY = re.compile("[A-DF-MO-Za-mo-z]")  # No number, error or word for nothing starts so.
ONE_OR_TWO = re.compile(r"[1-9]\d?(,\d{3})+")  # One number, or a list? 101,202 is taken for a list.
_AROUND = "".join(  # White space, and what is neither seen nor allowed in an id.
    each
    for each in map(chr, (*range(0x3001), 0xFEFF))
    if each.isspace() or not (each.isprintable() or plain(each) or each in "\u200c\u200d\u180e")
)

IsStored = Callable[[str], bool]


class CellError(ValueError):
    pass


def tidy(cell: str) -> str:
    """Some programs save an accent apart from its letter, where devices and people type one character."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.strip(_AROUND))
    return cell


def text_of(cell: str) -> str:
    """Without the marks that keep it text."""
    if cell.startswith('"'):
        with suppress(ValueError):
            if spell(name := json.loads(cell)) == cell:
                return name
    return quoted[1] if (quoted := QUOTED.fullmatch(cell)) else from_cell(cell)


def spell(name: str) -> str:
    """As a JSON string, if reading would change or refuse it even with an apostrophe before it."""
    odd = tidy(name) != name or plain(name) != name or not name.isprintable() or name.startswith('"')
    refused = TOTAL.fullmatch(name) or ERROR.fullmatch(name) or name == "ueId"
    return json.dumps(name) if odd or refused or (_doubt(name) and as_cell(name) == name) else name


def spell_list(names: Sequence[str]) -> str:
    """As a JSON array, if the names with commas between them would read as something else."""
    text = ", ".join(names)
    with suppress(CellError):
        if all(spell(name) == name == text_of(name) for name in names) and read_list(text) == list(names):
            return text
    return json.dumps(list(names))


def read_name(cell: str, is_stored: IsStored = lambda _: False) -> str:
    if plain(name := text_of(cell)) != name and is_stored(name):
        return name
    if not _doubt(cell):  # A narrow space may set thousands apart.
        name = text_of(cell := _typed(cell, is_stored))
    if name == cell and not ORDINARY.match(name):
        name = _undamaged(name, is_stored)
    return _checked(name, escaped=cell.startswith('"') and name != cell)


def _typed(name: str, is_stored: IsStored) -> str:
    """Drops the unseen characters of an id, unless it is stored with them."""
    return name if plain(name) == name or is_stored(name) else as_typed(name)


def _listed(names: list[str], is_stored: IsStored) -> list[str]:
    typed = (_typed(name, is_stored) for name in names)
    return [_checked(name, escaped=name in names and plain(name) != name) for name in typed if name]


def read_list(cell: str, is_stored: IsStored = lambda _: False) -> list[str]:
    if listed := PYTHON_LIST.fullmatch(cell):
        return _listed(re.findall("'([^']*)'", listed[1]), is_stored)
    if cell.startswith("['") and cell.endswith("']") and "\\" in cell:
        raise CellError(f"{cell[:40]} has an escaped character. Write the groups with commas between them.")
    if cell.startswith(('["', "[]")):
        with suppress(json.JSONDecodeError, RecursionError):
            if all(isinstance(name, str) for name in json.loads(cell)):
                # What is written as an escape is meant.
                names = (_typed(name, is_stored) if name in cell else name for name in json.loads(cell))
                return [_checked(name, escaped=True) for name in names if name]
    text = text_of(cell)
    parts = [part for part in map(tidy, SEPARATORS.split(text)) if part]
    if text != cell and len(parts) == 1:
        return _listed(parts, is_stored)
    if cell.startswith("'") and FLOAT.fullmatch(text):  # Marked as we advise, so its comma parts nothing.
        return [_checked(text)]
    if text == cell and (ROUNDED.fullmatch(cell) or FLOAT.fullmatch(cell)):  # Perhaps with a decimal comma.
        return [read_name(cell, is_stored)]
    if ONE_OR_TWO.fullmatch(cell) and not all(map(is_stored, parts)):
        raise CellError(
            f"{cell[:40]} may be one group or several. Write digits only, or put spaces after commas."
        )
    return [name for part in parts if (name := read_name(part, is_stored))]


def _undamaged(name: str, is_stored: IsStored) -> str:
    if ERROR.fullmatch(name):
        raise CellError(f"{name[:40]} is a spreadsheet's error, not an id.")
    if (whole := FLOAT.fullmatch(name)) and is_stored(name):
        return name
    if whole or ROUNDED.fullmatch(name):
        return _whole_number(name)
    if (doubt := _doubt(name)) and not is_stored(name):
        name_kept = f'="{name[:40]}"'
        raise CellError(f"{name[:40]!r} {doubt}. Correct it, or write {name_kept} to keep it.")
    return name


def _whole_number(name: str) -> str:
    value = Decimal(name.replace(",", "."))
    digits = f"{value:.0f}"
    if len(digits) > EXACT_DIGITS or len(value.as_tuple().digits) < len(digits) or value != int(value):
        advice = "Format the column as text. Then enter its values again, since digits are lost."
        raise CellError(f"a spreadsheet has rounded {name[:40]}. {advice}")
    if FLOAT.fullmatch(name) and (len(digits) < 3 or _doubt(name)):  # Such as the version 2.0, or 123,000.
        advice = f"Write digits only, or '{name[:40]} to keep it."
        raise CellError(f"{name[:40]} may be a whole number that was saved with a fraction. {advice}")
    return digits


def _doubt(name: str) -> str:
    return next((doubt for pattern, doubt in DOUBTS if pattern.fullmatch(name)), "")


def _checked(name: str, escaped: bool = False) -> str:
    limit = settings.VAE_MAX_IDENTIFIER
    readable = not re.search("[\0\ud800-\udfff]", name) if escaped else name.isprintable()
    if len(name) > limit or not readable:
        raise CellError(f"{name[:40]!r} is not an id of at most {limit} printable characters.")
    return name


def some_of(ids: Sequence[str], shown: int = 5) -> str:
    """Names the first few for a message, and counts the rest."""
    return ", ".join(ids[:shown]) + (f" and {len(ids) - shown:,} more" if len(ids) > shown else "")
