"""Text as SMS: the alphabets of TS 23.038 and the concatenation of TS 23.040 clause 9.2.3.24.1.

smpplib's own version of this sends ` as §, and cuts characters in two.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from apps.msgin5g.gateways.sms.languages import LOCKING_SHIFT, SINGLE_SHIFT, UNASSIGNED

GSM, ASCII, LATIN_1, UCS2 = 0, 1, 3, 8  # SMPP's data_coding. GSM travels unpacked, a septet in each octet.
MAX_PARTS = 255
CODECS = {
    ASCII: "latin-1",
    LATIN_1: "latin-1",
    6: "iso8859-5",
    7: "iso8859-8",
    UCS2: "utf-16-be",
    0x0A: "iso2022-jp",
    0x0E: "euc-kr",
}
CONTROLS = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f]")

BASIC = (
    "@£$¥èéùìòÇ\nØø\rÅåΔ_ΦΓΛΩΠΨΣΘΞ\x1bÆæßÉ !\"#¤%&'()*+,-./0123456789:;<=>?"
    "¡ABCDEFGHIJKLMNOPQRSTUVWXYZÄÖÑÜ§¿abcdefghijklmnopqrstuvwxyzäöñüà"
)
ESCAPE = 0x1B
EXTENDED = dict(zip(b"\x0a\x14\x28\x29\x2f\x3c\x3d\x3e\x40\x65", "\f^{}\\[~]|€", strict=True))
SEPTETS = {character: bytes([code]) for code, character in enumerate(BASIC) if code != ESCAPE} | {
    character: bytes([ESCAPE, code]) for code, character in EXTENDED.items()
}
ROOM = {GSM: (160, 153), UCS2: (140, 134)}  # Octets in a single SMS, and beside a header.

_SINGLE, _LOCKING = 0x24, 0x25  # The header's elements that name a national language table.
_UNKNOWN_LANGUAGE = 0xF
# A coding above any data_coding. Its last three hex digits are the data_coding without its class, and the
# languages of the locking and the single shift table. So a stored part keeps its tables.
_NATIONAL = 0x1000
_LOCKING_TABLES = {0: BASIC, 2: BASIC} | LOCKING_SHIFT
_SINGLE_TABLES = {0: "".join(EXTENDED.get(code, UNASSIGNED) for code in range(128))} | SINGLE_SHIFT


class Unreadable(ValueError):
    """Text that we would garble. The cause is for its sender."""


class Place(NamedTuple):
    reference: int
    total: int
    number: int


def split(text: str, alphabet: str = "gsm") -> tuple[int, list[bytes]]:
    """The data_coding and the pieces, none of which ends inside a character.

    `alphabet` is what the centre means by data_coding 0. It turns that into GSM, so septets fill an SMS.
    """
    fits = SEPTETS.keys() >= set(text) and (
        alphabet == "gsm" or text.encode(alphabet, "replace").decode(alphabet) == text
    )
    coding = GSM if fits else UCS2
    on_air = [SEPTETS[each] if fits else each.encode("utf-16-be") for each in text]
    written = [each.encode(alphabet) for each in text] if fits and alphabet != "gsm" else on_air
    single, part = ROOM[coding]
    room, pieces, used = single if sum(map(len, on_air)) <= single else part, [b""], 0
    for character, size in zip(written, map(len, on_air), strict=True):
        if used + size > room:
            pieces.append(b"")
            used = 0
        pieces[-1] += character
        used += size
    return coding, pieces


def with_header(place: Place, piece: bytes) -> bytes:
    return bytes([5, 0, 3, place.reference % 256, place.total, place.number]) + piece


def _elements(octets: bytes) -> Iterator[tuple[int, bytes]]:
    """Each element of the user data header, as its identifier and value."""
    header = octets[1 : 1 + octets[0]] if octets else b""
    while len(header) >= 2:
        yield header[0], header[2 : 2 + header[1]]
        header = header[2 + header[1] :]


def without_header(octets: bytes) -> tuple[Place | None, bytes]:
    place = None
    for kind, value in _elements(octets):
        if (kind, len(value)) in ((0, 3), (8, 4)):  # With a reference of one octet, or of two.
            place = Place(int.from_bytes(value[:-2]), value[-2], value[-1])
    return place, octets[1 + octets[0] :] if octets else b""


def with_languages(coding: int, octets: bytes) -> int:
    """The coding for `decode`, with the national language tables that the header in `octets` names."""
    named = {
        kind: min(value[0], _UNKNOWN_LANGUAGE) if len(value) == 1 else _UNKNOWN_LANGUAGE
        for kind, value in _elements(octets)
    }
    languages, plain = named.get(_LOCKING, 0) << 4 | named.get(_SINGLE, 0), _without_class(coding)
    return _NATIONAL | plain << 8 | languages if languages and plain in (GSM, ASCII, LATIN_1) else coding


def _without_class(coding: int) -> int:
    """The coding groups of TS 23.038 clause 4 that add a class, deletion or a waiting indication."""
    group = coding >> 4
    return (
        coding & 0x0C if group in (0x1, 0x4, 0x5, 0xF) else {0xC: GSM, 0xD: GSM, 0xE: UCS2}.get(group, coding)
    )


def contradicts(coding: int, octets: bytes, alphabet: str) -> bool:
    """Whether octets that should be in the centre's alphabet of seven bits have eight."""
    return _without_class(coding) == GSM and alphabet != "latin-1" and not octets.isascii()


def _eight_bit(octets: bytes) -> str:
    """Latin-1 text is hardly ever valid UTF-8, and binary data hardly ever free of control characters."""
    try:
        text = octets.decode()
    except UnicodeDecodeError:
        text = octets.decode("latin-1")
    if CONTROLS.search(text):
        raise ValueError("control characters")
    return text


def decode(coding: int, octets: bytes, alphabet: str = "gsm") -> str:
    """Raises `ValueError` for what is no text."""
    if coding >= _NATIONAL:
        return _national(coding, octets, alphabet)
    if contradicts(coding, octets, alphabet):
        return _eight_bit(octets)
    coding = _without_class(coding)
    if coding in CODECS:
        return octets.decode(CODECS[coding])
    if coding != GSM:
        raise ValueError(coding)
    if alphabet != "gsm":
        return octets.decode(alphabet)
    return _septets(octets, BASIC, _SINGLE_TABLES[0])


def _septets(octets: bytes, locking: str, single: str) -> str:
    """Decodes GSM codes by two tables. After an escape, a code that `single` lacks is read in `locking`."""
    text, codes = [], iter(octets)
    for code in codes:
        if code == ESCAPE:
            code = next(codes, ESCAPE)
            text.append(locking[code].replace("\x1b", " ") if single[code] == UNASSIGNED else single[code])
        else:
            text.append(locking[code])
    return "".join(text)


def _national(coding: int, octets: bytes, alphabet: str) -> str:
    plain, locking, single = coding >> 8 & 0xF, coding >> 4 & 0xF, coding & 0xF
    if locking not in _LOCKING_TABLES or single not in _SINGLE_TABLES:
        raise Unreadable("Its national language table is unknown. Send it as Unicode")
    text = _septets(octets, _LOCKING_TABLES[locking], _SINGLE_TABLES[single]) if octets.isascii() else None
    # A centre that gives us no septets has converted them, with or without the tables.
    is_converted = plain != GSM or alphabet != "gsm"
    if text is None or (is_converted and text != decode(plain, octets, alphabet)):
        raise Unreadable(
            "It names a national language table, and did not reach us as GSM 7-bit. Send it as Unicode"
        )
    if UNASSIGNED in text:
        raise Unreadable("It has a code that its national language table lacks. Send it as Unicode")
    return text
