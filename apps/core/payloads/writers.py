"""The smallest CAM and DENM of protocol version 2, in unaligned PER, for simulated vehicles.

Times are Unix times. What is not given is written as "unavailable", and what does not fit raises ValueError.
"""

import math
import time
from bisect import bisect_left

from apps.core.payloads import etsi, units

Field = tuple[int, int]  # A value, counted from the least that its type allows, and its width.

PASSENGER_CAR = 5
NO_CONFIDENCE = (126, 7)
NO_ACCURACY = [(4095, 12), (4095, 12), (3601, 12), (900_001, 20), (15, 4)]  # The ellipse and the altitude.
NO_VEHICLE_DATA = [
    *[(1022, 10), (4, 3), (61, 6)],  # Length and width.
    *[(321, 9), (102, 7)],  # Acceleration.
    *[(2046, 11), (7, 3), (2, 3)],  # Curvature.
    *[(65533, 16), (8, 4)],  # Yaw rate.
]
LATEST = units.unix_time(units.MAX_TIMESTAMP)


def cam(
    station_id: int,
    lat: float,
    lon: float,
    *,
    speed: float | None = None,
    heading: float | None = None,
    generation_time: float | None = None,
    station_type: int = PASSENGER_CAR,
    accuracy: float | None = None,
) -> bytes:
    """A vehicle's CAM. `speed` is in m/s, `accuracy` in metres, and the time is now unless given."""
    course, pace = units.NO_HEADING, units.NO_SPEED
    if heading is not None:
        course = round(_within("heading", heading, 0, 360) * 10) % 3600
    if speed is not None:
        pace = round(_within("speed", speed, 0, (units.NO_SPEED - 1) / 100) * 100)
    return _pack(
        *_header(etsi.CAM, station_id),
        (_timestamp("generation_time", generation_time) % 65536, 16),
        (0, 4),  # No additions and no optional containers.
        _unsigned("station_type", station_type, 8),
        *_position(lat, lon, accuracy),
        (0, 2 + 7),  # A vehicle's container, with no optional fields.
        *[(course, 12), NO_CONFIDENCE, (pace, 14), NO_CONFIDENCE],
        (0, 2),  # It drives forward.
        *NO_VEHICLE_DATA,
    )


def denm(
    station_id: int,
    sequence: int,
    lat: float,
    lon: float,
    *,
    cause: int = 0,
    sub_cause: int = 0,
    distance: float | None = None,
    validity: int = units.DEFAULT_VALIDITY,
    detection_time: float | None = None,
    reference_time: float | None = None,
    cancel: bool = False,
    station_type: int = PASSENGER_CAR,
) -> bytes:
    """An event of `station_id`. The same `sequence` at a later `reference_time` updates or cancels it.

    `reference_time` is now unless given, and `detection_time` the same. `distance` rounds up to a class.
    """
    reference = _timestamp("reference_time", reference_time)
    detection = reference if detection_time is None else _timestamp("detection_time", detection_time)
    reach, lifetime = [], []
    if distance is not None:
        reach = [(bisect_left(units.DISTANCES, _within("distance", distance, 0, units.DISTANCES[-1])), 3)]
    if validity != units.DEFAULT_VALIDITY:  # PER leaves a default out.
        lifetime = [(round(_within("validity", validity, 0, units.MAX_VALIDITY)), 17)]
    # Release 2 wants both the situation and the location of an event, and neither in a cancellation.
    situation = [(0, 7), _unsigned("cause", cause, 8), _unsigned("sub_cause", sub_cause, 8)]
    location = (0, 4 + 3 + 6)  # One trace, of no points.
    return _pack(
        *_header(etsi.DENM, station_id),
        (0 if cancel else 0b110, 3),
        *[(flag, 1) for flag in (False, cancel, bool(reach), False, bool(lifetime), False)],
        *[(station_id, 32), _unsigned("sequence", sequence, 16), (detection, 42), (reference, 42)],
        *([(0, 1)] if cancel else []),
        *_position(lat, lon),
        *reach,
        *lifetime,
        _unsigned("station_type", station_type, 8),
        *([] if cancel else [*situation, location]),
    )


def _within(name: str, value: float, least: float, most: float) -> float:
    if not least <= value <= most:
        raise ValueError(f"{name} must be from {least} to {most}, not {value}")
    return value


def _unsigned(name: str, value: int, width: int) -> Field:
    _within(name, value, 0, 2**width - 1)
    return value, width


def _timestamp(name: str, moment: float | None) -> int:
    return units.timestamp(
        time.time() if moment is None else _within(name, moment, units.EPOCH // 1000, LATEST)
    )


def _header(message_id: int, station_id: int) -> list[Field]:
    return [(2, 8), (message_id, 8), _unsigned("station_id", station_id, 32)]


def _position(lat: float, lon: float, accuracy: float | None = None) -> list[Field]:
    north = round(_within("lat", lat, -90, 90) * units.DEGREE) + units.MAX_LAT
    east = round(_within("lon", lon, -180, 180) * units.DEGREE) + units.MAX_LON
    rest = NO_ACCURACY
    if accuracy is not None:  # A circle. Over 40.93 m is "out of range", and release 2 forbids 0.
        axis = max(round(min(_within("accuracy", accuracy, 0, math.inf) * 100, 4094)), 1)
        rest = [(axis, 12), (axis, 12), (0, 12), *NO_ACCURACY[3:]]
    return [(north, 31), (east or 2 * units.MAX_LON, 32), *rest]  # Release 2 forbids 180 degrees west.


def _pack(*fields: Field) -> bytes:
    bits = size = 0
    for value, width in fields:
        bits, size = bits << width | value, size + width
    return (bits << -size % 8).to_bytes((size + 7) // 8)
