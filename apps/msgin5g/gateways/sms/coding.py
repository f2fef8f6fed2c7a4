"""Text as SMS: the alphabets of TS 23.038 and the concatenation of TS 23.040 clause 9.2.3.24.1.

smpplib's own version of this sends ` as §, and cuts characters in two.
"""

from typing import NamedTuple

GSM, ASCII, LATIN_1, UCS2 = 0, 1, 3, 8  # SMPP's data_coding. GSM travels unpacked, a septet in each octet.
MAX_PARTS = 255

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


class Place(NamedTuple):
    reference: int
    total: int
    number: int


def split(text: str) -> tuple[int, list[bytes]]:
    """The data_coding and the pieces, none of which ends inside a character."""
    coding = GSM if SEPTETS.keys() >= set(text) else UCS2
    characters = [SEPTETS[each] if coding == GSM else each.encode("utf-16-be") for each in text]
    single, part = ROOM[coding]
    room, pieces = single if sum(map(len, characters)) <= single else part, [b""]
    for character in characters:
        if len(pieces[-1]) + len(character) > room:
            pieces.append(b"")
        pieces[-1] += character
    return coding, pieces


def with_header(place: Place, piece: bytes) -> bytes:
    return bytes([5, 0, 3, place.reference % 256, place.total, place.number]) + piece


def without_header(octets: bytes) -> tuple[Place | None, bytes]:
    length = octets[0] if octets else 0
    header, place = octets[1 : 1 + length], None
    while len(header) >= 2:
        kind, value, header = header[0], header[2 : 2 + header[1]], header[2 + header[1] :]
        if (kind, len(value)) in ((0, 3), (8, 4)):  # With a reference of one octet, or of two.
            place = Place(int.from_bytes(value[:-2]), value[-2], value[-1])
    return place, octets[1 + length :]


def decode(coding: int, octets: bytes) -> str:
    """Raises `ValueError` for what is no text."""
    if coding >> 4 in (0x1, 0xF):  # With a message class.
        coding &= 0x0C
    if coding in (ASCII, LATIN_1, UCS2):
        return octets.decode("utf-16-be" if coding == UCS2 else "latin-1")
    if coding != GSM or max(octets, default=0) > 0x7F:
        raise ValueError(coding)
    text, codes = [], iter(octets)
    for code in codes:
        if code == ESCAPE:
            code = next(codes, 0x20)
            text.append(EXTENDED.get(code) or BASIC[code].replace("\x1b", " "))
        else:
            text.append(BASIC[code])
    return "".join(text)
