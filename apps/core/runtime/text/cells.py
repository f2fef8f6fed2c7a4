"""Text in a CSV cell that a spreadsheet must not take for a formula, nor round as a number."""

import re

FORMULA = r"\s*[-=+@\uff1d\uff0b\uff0d\uff20].*|[\t\r\n].*"
NUMBER = r"0\d+|\d{12,}|\d+[.,]0+|\d+([.,]\d+)?[eE]\+?\d+"
ALTERED = re.compile(f"'*({FORMULA}|{NUMBER})", re.DOTALL)


def as_cell(text: str) -> str:
    return f"'{text}" if ALTERED.fullmatch(text) else text


def from_cell(cell: str) -> str:
    return cell.removeprefix("'") if ALTERED.fullmatch(cell) else cell
