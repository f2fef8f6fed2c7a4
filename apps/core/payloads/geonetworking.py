"""GeoNetworking packets (ETSI EN 302 636-4-1) that carry BTP (EN 302 636-5-1)."""

import struct

from apps.core.payloads import etsi, security, units
from apps.core.payloads.readings import Area, Denm, Named, Reading, Shape

PLAIN, SECURED = (0x01, 0x11), (0x02, 0x12)  # The first byte: version 0 or 1, and what follows.
BASIC, COMMON, BTP = 4, 8, 4  # The sizes of the headers.
BTP_A, BTP_B = 1, 2
SHAPES: tuple[Shape, ...] = ("circle", "rectangle", "ellipse")
# The size of the extended header, for each type and subtype.
TO_AREA = dict.fromkeys((0x30, 0x31, 0x32, 0x40, 0x41, 0x42), 44)  # Anycast and broadcast.
EXTENDED = TO_AREA | {0x10: 24, 0x20: 48, 0x50: 28, 0x51: 28, 0x60: 36, 0x61: 48}
WITHOUT_MESSAGE = {0x10: "beacon", 0x60: "location request", 0x61: "location reply"}


def read(packet: bytes) -> Reading | None:
    if len(packet) < BASIC or packet[0] not in PLAIN + SECURED:
        return None
    rest = security.content(packet[BASIC:]) if packet[0] in SECURED else packet[BASIC:]
    if len(rest) < COMMON or rest[1] not in EXTENDED:
        return None
    transport, header_type, length = rest[0] >> 4, rest[1], int.from_bytes(rest[4:6])
    start = COMMON + EXTENDED[header_type]
    if len(rest) < start + length:  # It may be longer, since a link pads short frames.
        return None
    if header_type in WITHOUT_MESSAGE:
        return None if length else Named(WITHOUT_MESSAGE[header_type])
    if transport not in (BTP_A, BTP_B):
        return None
    reading = etsi.read(rest[start + BTP : start + length], port=int.from_bytes(rest[start : start + 2]))
    if header_type in TO_AREA and isinstance(reading, Denm):
        return reading._replace(area=_area(SHAPES[header_type & 0xF], rest))
    return reading


def _area(shape: Shape, headers: bytes) -> Area | None:
    north, east, a, b, angle = struct.unpack_from(">iiHHH", headers, COMMON + 28)
    lat, lon = units.position(north, east)
    if shape == "circle":
        b, angle = a, 0
    if lat is None or lon is None or not a or not b or angle > 360:
        return None
    return Area(shape, lat, lon, a, b, angle % 360)
