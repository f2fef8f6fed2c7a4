"""Bare ETSI messages. `uper` explains `bits` and `left`; what is no whole message raises ValueError."""

from collections.abc import Callable
from typing import NamedTuple

from apps.core.payloads import units
from apps.core.payloads.layouts import ACCELERATION, ACCURACY, CONTAINERS, HEADING, LAT_LON, SPEED
from apps.core.payloads.readings import ActionId, Awareness, Denm, Named, Reading
from apps.core.payloads.units import MAX_LAT, MAX_LON
from apps.core.payloads.uper import additions, check_end

HEADER = 48  # Protocol version, message id and station id.
DENM, CAM = 1, 2


def _position(bits: int, left: int) -> tuple[float, float] | tuple[None, None]:
    both = bits >> left - LAT_LON
    return units.position((both >> 32 & 0x7FFFFFFF) - MAX_LAT, (both & 0xFFFFFFFF) - MAX_LON)


def _basic_container(bits: int, left: int) -> tuple[float | None, float | None, float | None, int]:
    extended = bits >> left - 1 & 1
    left -= 1 + 8  # The station type.
    lat, lon = _position(bits, left)
    accuracy = units.accuracy(bits >> left - LAT_LON - 12 & 0xFFF)
    left -= LAT_LON + ACCURACY
    return lat, lon, accuracy, additions(bits, left) if extended else left


def _motion(bits: int, left: int) -> tuple[float | None, float | None]:
    both = bits >> left - HEADING - SPEED
    return units.speed(both >> 7 & 0x3FFF), units.heading(both >> SPEED + 7 & 0xFFF)


def _cam(version: int, station: int, bits: int, left: int) -> Awareness:
    containers = CONTAINERS[version]
    left -= 16 + 3  # The generation time, and three flags.
    flags = bits >> left
    lat, lon, accuracy, left = _basic_container(bits, left)
    if bits >> left - 2 & 3:  # A roadside unit.
        speed = heading = None
        left = containers.high_frequency(bits, left)
    else:
        speed, heading = _motion(bits, left - 2 - 7)
        left = containers.vehicle(bits, left - 2)
    if flags & 2:
        left = containers.low_frequency(bits, left)
    if flags & 1:
        left = containers.special_vehicle(bits, left)
    check_end(bits, additions(bits, left) if flags & 4 else left)
    return Awareness("CAM", station, lat, lon, speed, heading, None, accuracy)


def _vam(version: int, station: int, bits: int, left: int) -> Awareness:
    """Protocol version 3 of TS 103 300-3. We check its mandatory part, and do not step over the rest."""
    left -= 16 + 5
    flags = bits >> left & 0x1F
    lat, lon, accuracy, left = _basic_container(bits, left)
    left -= 12
    options = (flags << 12 | bits >> left & 0xFFF).bit_count()
    speed, heading = _motion(bits, left)
    left -= HEADING + SPEED + ACCELERATION
    if bits >> left + 7 & 0x1FF > 321 or bits >> left & 0x7F > 102:
        raise ValueError("an acceleration out of range")
    if not options:
        check_end(bits, left)
    elif left < 3 * options:  # None is shorter than three bits.
        raise ValueError("the optional parts are missing")
    return Awareness("VAM", station, lat, lon, speed, heading, None, accuracy)


def _denm(version: int, station: int, bits: int, left: int) -> Denm:
    containers = CONTAINERS[version]
    left -= 9 + 48 + 42 + 42
    head = bits >> left
    flags = head >> 132  # Three for the containers, then six of the management container.
    termination = distance = cause = sub_cause = None
    validity = units.DEFAULT_VALIDITY
    if flags & 0x10:
        left -= 1
        termination = units.TERMINATIONS[bits >> left & 1]
    lat, lon = _position(bits, left)
    left -= LAT_LON + ACCURACY
    if flags & 8:
        left -= 3
        distance = units.DISTANCES[bits >> left & 7]
    if flags & 4:
        left -= 2  # The traffic direction.
    if flags & 2:
        left -= 17
        validity = bits >> left & 0x1FFFF
        if validity > units.MAX_VALIDITY:
            raise ValueError("valid for more than a day")
    left -= 14 + 8 if flags & 1 else 8  # The transmission interval, and the station type.
    if flags & 0x20:
        left = additions(bits, left)
    if flags & 0x100:
        # Release 2 makes the cause a CHOICE of 129, whose index takes the same eight bits.
        cause, sub_cause = divmod(bits >> left - containers.before_cause - 16 & 0xFFFF, 256)
        left = containers.situation(bits, left)
    if flags & 0x80:
        left = containers.location(bits, left)
    if flags & 0x40:
        left = containers.alacarte(bits, left)
    check_end(bits, left)
    return Denm(
        "DENM",
        station,
        ActionId(head >> 100 & 0xFFFFFFFF, head >> 84 & 0xFFFF),
        units.unix_time(head >> 42 & units.MAX_TIMESTAMP),
        units.unix_time(head & units.MAX_TIMESTAMP),
        termination,
        lat,
        lon,
        distance,
        validity,
        cause,
        sub_cause,
    )


class Type(NamedTuple):
    name: str
    port: int  # Of BTP (TS 103 248).
    versions: tuple[int, ...] = (1, 2)
    read: Callable[[int, int, int, int], Reading] | None = None
    least: int = 0  # Bytes of the shortest message, for a type that is only named.


TYPES = {
    DENM: Type("DENM", 2002, read=_denm),
    CAM: Type("CAM", 2001, read=_cam),
    4: Type("SPATEM", 2004, least=15),
    5: Type("MAPEM", 2003, least=8),
    6: Type("IVIM", 2006, least=12),
    9: Type("SREM", 2007, least=14),
    10: Type("SSEM", 2008, least=15),
    13: Type("RTCMEM", 2013, least=10),
    14: Type("CPM", 2009, least=25),
    16: Type("VAM", 2018, (3,), _vam),
}


def read(message: bytes, port: int | None = None) -> Reading | None:
    """`port` is the one that it was sent to, if it came in a packet."""
    if len(message) < 8 or not (known := TYPES.get(message[1])):
        return None
    name, own_port, versions, fields, least = known
    if message[0] not in versions or (port is not None and port != own_port):
        return None
    if not fields:
        return Named(name) if len(message) >= least else None
    bits, left = int.from_bytes(message), len(message) * 8 - HEADER
    return fields(message[0], bits >> left & 0xFFFFFFFF, bits, left)
