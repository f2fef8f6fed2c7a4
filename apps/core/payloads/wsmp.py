"""Takes the content out of a WAVE short message (IEEE 1609.3), of version 2 (2010) or 3 (from 2016)."""

PLAIN, EXTENDED, VERSION_2 = 0x03, 0x0B, 0x02  # The first byte. In version 3, a flag announces extensions.
DATA, DATA_WITH_SUPPLEMENT = 0x80, 0x81  # The element that ends a header of version 2.
HAS_EXTENSIONS, HAS_PORTS = 1, 2  # The bits of the TPID.


def content(packet: bytes) -> bytes:
    """Returns the message's data. Empty if the packet is of another kind, or cut short."""
    try:
        length, start = _version_2(packet) if packet[0] == VERSION_2 else _version_3(packet)
    except IndexError:
        return b""
    return packet[start : start + length] if 0 < length <= len(packet) - start else b""


def _version_3(packet: bytes) -> tuple[int, int]:
    at = _after_extensions(packet, 1) if packet[0] == EXTENDED else 1
    if (tpid := packet[at]) > HAS_EXTENSIONS | HAS_PORTS:
        return 0, 0
    at = at + 5 if tpid & HAS_PORTS else _after_psid(packet, at + 1)
    return _number(packet, _after_extensions(packet, at) if tpid & HAS_EXTENSIONS else at)


def _version_2(packet: bytes) -> tuple[int, int]:
    at = _after_psid(packet, 1)
    while packet[at] < DATA:
        at += 2 + packet[at + 1]
    element, start = packet[at], at + 3
    end = start + ((packet[at + 1] & 0x0F) << 8 | packet[at + 2])
    if element == DATA_WITH_SUPPLEMENT:  # The top bit of each of its bytes says that another follows.
        while packet[start] & 0x80:
            start += 1
        start += 1
    return (end - start, start) if element in (DATA, DATA_WITH_SUPPLEMENT) else (0, 0)


def _after_psid(packet: bytes, at: int) -> int:
    """Steps over the service's id, which has one more byte for each leading 1."""
    return at + 9 - (packet[at] ^ 0xFF).bit_length()


def _after_extensions(packet: bytes, at: int) -> int:
    count, at = _number(packet, at)
    for _ in range(count):
        length, start = _number(packet, at + 1)
        at = start + length
    return at


def _number(packet: bytes, at: int) -> tuple[int, int]:
    """Reads a length or a count (clause 8.1.3), and tells where it ends."""
    if packet[at] < 0x80:
        return packet[at], at + 1
    return (packet[at] & 0x7F) << 8 | packet[at + 1], at + 2
