"""SAE J2735 message frames, from the 2016 edition on: an id, a length and the message, in unaligned PER."""

import math

from apps.core.payloads import units
from apps.core.payloads.readings import Awareness, Named, Reading

BSM = 20
NAMES = {
    18: "MAP",
    19: "SPaT",
    21: "CSR",
    22: "EVA",
    23: "ICA",
    24: "NMEA",
    25: "PDM",
    26: "PVD",
    27: "RSA",
    28: "RTCM",
    29: "SRM",
    30: "SSM",
    31: "TIM",
    32: "PSM",
    41: "SDSM",
}
CORE_BYTES = 37  # Three flags, and the 290 bits that every BSM has.
NO_SPEED, NO_HEADING = 8191, 28800
_BEYOND = {254: math.inf, 255: None}  # As an accuracy: 12.7 m or more, and unavailable.


def read(frame: bytes) -> Reading | None:
    if len(frame) < 5 or frame[0] or frame[2] >= 0xC0:
        return None
    start, length = (3, frame[2]) if frame[2] < 0x80 else (4, (frame[2] & 0x3F) << 8 | frame[3])
    end = start + length
    if length < 2 or end > len(frame) or frame[end:].strip(b"\0"):
        return None
    if frame[1] == BSM:
        return _bsm(frame[start:end]) if length >= CORE_BYTES else None
    return Named(NAMES[frame[1]]) if frame[1] in NAMES else None


def _bsm(message: bytes) -> Awareness:
    bits = int.from_bytes(message[:25])  # 200 bits, which end with the heading.
    # Unlike ETSI's, the longitude starts one step east of 180 degrees west.
    lat, lon = units.position(
        (bits >> 111 & 0x7FFFFFFF) - units.MAX_LAT, (bits >> 79 & 0xFFFFFFFF) - units.MAX_LON + 1
    )
    semi_major, speed, heading = bits >> 55 & 0xFF, bits >> 15 & 0x1FFF, bits & 0x7FFF
    return Awareness(
        "BSM",
        bits >> 158 & 0xFFFFFFFF,
        lat,
        lon,
        speed / 50 if speed < NO_SPEED else None,
        heading / 80 if heading < NO_HEADING else None,
        None,
        _BEYOND.get(semi_major, semi_major / 20),
    )
