"""Takes off a phone number what people, their phones and their spreadsheets put around its digits."""

import re
import unicodedata
from decimal import Decimal

MAX_LENGTH = 100
WRAPPED = re.compile(r"""=?\s*"(.*)"|['\u2018\u2019`\u00b4]+(.*?)['\u2019]?|=(\+?\d+)""")
LABEL = re.compile(r"\A(tel|sms|callto)(:|\.:?) *|\Amsisdn-", re.IGNORECASE)
CONTEXT = re.compile(r"([^+;]+);phone-context=(\+[-.\d]+)", re.IGNORECASE)  # RFC 3966.
EXTENSION = re.compile(
    r".*\d\W*(x|ext[a-z]*|dw|poste|[#~pw])\W*\d{1,6}\W?|.{7,}[,;] ?\d{1,6}#?", re.IGNORECASE
)
SCIENTIFIC = re.compile(r"\+?(\d(?:[.,]\d+)?)E\+?(\d{1,3})", re.IGNORECASE)
THOUSANDS = re.compile(
    r"[1-9]\d{0,2}([,'\u2019])\d{3}(\1\d{3})+(\.0+)?|[1-9]\d{0,2}([ .])\d{3}(\4\d{3}){2,}(?!\4)([.,]0+)?"
)
FRACTION = re.compile(r"(\+?\d{6,})[.,](\d{0,2}|0+)")
WRITTEN = re.compile(r"\+?[ (]*[0-9][-0-9 ()./]*")  # No letters: the library would dial them.


class NumberError(ValueError):
    """Its text goes on from the number, as in "'12' is not a possible number"."""


def plain(text: str) -> str:
    """ASCII digits with their plus and their grouping, which tells national numbers from others."""
    if len(text) > MAX_LENGTH:
        raise NumberError("is too long for a phone number")
    text = (text if text.isascii() and text.isprintable() else "".join(map(_ascii, text))).strip()
    if wrapped := WRAPPED.fullmatch(text):
        text = wrapped[wrapped.lastindex or 0].strip()
    text = LABEL.sub("", text)
    if local := CONTEXT.fullmatch(text):
        text = f"{local[2]} {local[1]}"
    text = _as_integer(re.sub(r"\A\( *\+", "+(", text))
    if _is_several(text):
        raise NumberError("seems to hold two numbers, and a device has one")
    if not WRITTEN.fullmatch(text):
        if EXTENSION.fullmatch(text):
            raise NumberError("has an extension, which no SMS or trigger can reach")
        raise NumberError("is not a phone number")
    return text


def _ascii(character: str) -> str:
    """Not NFKC, which would make a digit of a footnote's mark."""
    kind = unicodedata.category(character)
    if kind == "Cf":  # Direction marks, and other things without width.
        return ""
    if kind == "Nd":
        return str(unicodedata.decimal(character))
    if kind == "Pd" or character in "\u2212\u30fc\u00b7":
        return "-"
    if "\uff01" <= character <= "\uff5e":
        return unicodedata.normalize("NFKC", character)
    return " " if kind == "Zs" or character == "\t" else character


def _as_integer(text: str) -> str:
    """Undoes the ways in which a program prints a number that it took for a quantity."""
    if power := SCIENTIFIC.fullmatch(text):
        value = Decimal(f"{power[1].replace(',', '.')}E{power[2]}")
        if len(value.as_tuple().digits) <= int(power[2]):
            raise NumberError("has lost digits, as a spreadsheet has rounded it. Format the column as text")
        text = f"{'+' if text.startswith('+') else ''}{value:f}"
    elif grouped := THOUSANDS.fullmatch(text):
        return re.sub(r"\D", "", text.removesuffix(grouped[3] or grouped[6] or ""))
    if not (fraction := FRACTION.fullmatch(text)):
        if re.fullmatch(r"\d{11,}\.\d+", text):
            raise NumberError("has a fraction, which no phone number has")
        return text
    if fraction[2].strip("0") or (len(fraction[2]) > 2 and len(fraction[1]) < 10):
        raise NumberError("may be a quantity with a fraction. Write it without the point")
    return fraction[1]


def _is_several(text: str) -> bool:
    """A slash after an area code only groups. After a whole number, it starts another, or another ending."""
    first, *others = (len(re.sub(r"\D", "", part)) for part in re.split(r"[,;|&/\r\n]|\bor\b|(?<=.)\+", text))
    if first >= 7 and any(count >= 7 for count in others):
        return True
    return bool(re.fullmatch(r"(\D*\d){9,}? */[ \d]+", text)) and text.count("/") == 1
