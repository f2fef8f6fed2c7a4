"""The units of ETSI's data dictionary (TS 102 894-2), which its-client's JSON shares."""

import math
from bisect import bisect_right
from datetime import UTC, datetime

from apps.core.payloads.readings import Termination

DEGREE = 10_000_000
MAX_LAT, MAX_LON = 90 * DEGREE, 180 * DEGREE  # One more means "unavailable".
NO_SPEED, NO_HEADING = 16383, 3601
_AXIS_OUT_OF_RANGE = 4094  # One more means "unavailable".
DISTANCES = (50, 100, 200, 500, 1000, 5000, 10_000, math.inf)
TERMINATIONS: tuple[Termination, ...] = ("cancellation", "negation")
DEFAULT_VALIDITY, MAX_VALIDITY = 600, 86400
MAX_TIMESTAMP = 2**42 - 1


def _new_month(year: int, month: int) -> int:
    return int(datetime(year, month, 1, tzinfo=UTC).timestamp()) * 1000


# A timestamp counts the milliseconds since 2004, and unlike Unix time it counts leap seconds too.
EPOCH = _new_month(2004, 1)
AFTER_LEAPS = [_new_month(*month) for month in ((2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1))]
LEAP_TIMESTAMPS = [after - EPOCH + earlier * 1000 for earlier, after in enumerate(AFTER_LEAPS)]


def unix_time(timestamp: int) -> float:
    return (EPOCH + timestamp - 1000 * bisect_right(LEAP_TIMESTAMPS, timestamp)) / 1000


def timestamp(unix_seconds: float) -> int:
    milliseconds = round(unix_seconds * 1000)
    return milliseconds - EPOCH + 1000 * bisect_right(AFTER_LEAPS, milliseconds)


def position(lat: int, lon: int) -> tuple[float, float] | tuple[None, None]:
    if abs(lat) > MAX_LAT or abs(lon) > MAX_LON:
        return None, None
    return lat / DEGREE, lon / DEGREE


def speed(value: int) -> float | None:
    return value / 100 if 0 <= value < NO_SPEED else None


def heading(value: int) -> float | None:
    return value % 3600 / 10 if 0 <= value < NO_HEADING else None


def accuracy(semi_axis: int) -> float | None:
    if semi_axis == _AXIS_OUT_OF_RANGE:
        return math.inf
    return semi_axis / 100 if 0 <= semi_axis < _AXIS_OUT_OF_RANGE else None
