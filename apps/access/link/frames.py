"""The frames that a device sends."""

import contextlib
import re
from datetime import UTC, datetime
from typing import Any

from apps.core.devices.models import UeType
from apps.core.devices.services.registry import MAX_SERVICES
from apps.core.sbi import codec, fields
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType

MAX_ACCEPTED = 64
NOT_A_NUMBER = re.compile(rb'("(?:speed|heading|accuracy)" ?: ?)-?(?:NaN|nan|Infinity|inf)\b')
_UNBOUNDED = re.compile(rb'("accuracy" ?: ?)(?:Infinity|inf)\b')


class Envelope(DataType):
    type = fields.String(required=True)
    id = fields.Identifier()


class Register(DataType):
    ueId = fields.Identifier(required=True)
    serviceIds = fields.Array(fields.Identifier(), MAX_SERVICES)
    token = fields.String()
    maxSegmentSize = fields.Integer(4, 2**31 - 1)  # Four bytes hold any one character.
    accepts = fields.Array(fields.Identifier(), MAX_ACCEPTED)


class Measurement(fields.Attribute):
    """Any number, or null. Units have many ways to say "unknown"."""

    def validate_empty_values(self, data: Any) -> tuple[bool, Any]:
        return (True, None) if data is None else super().validate_empty_values(data)

    def to_internal_value(self, data: Any) -> float | None:
        if data is not None and type(data) not in (int, float):
            fields.malformed("must be a number, or null if it is unknown")
        return data


class Position(DataType):
    lat = fields.Number(-90, 90, required=True)
    lon = fields.Number(-180, 180, required=True)
    speed = Measurement()
    heading = Measurement()


def read(raw: bytes) -> dict[str, Any]:
    """Python's `json` writes an unknown speed, heading or accuracy as NaN, which is not JSON."""
    try:
        return codec.read_object(raw)
    except Problem:
        if not NOT_A_NUMBER.search(raw):
            raise
    raw = _UNBOUNDED.sub(rb"\g<1>1e99", raw)  # That is not unknown, but as coarse as can be.
    return codec.read_object(NOT_A_NUMBER.sub(rb"\1null", raw))


def read_ue_type(value: Any) -> str:
    """It refuses nothing, for the same reason as `read_time`. Empty: it is no type that we know."""
    if value is None:
        return UeType.V2X.value
    return value.upper() if isinstance(value, str) and value.upper() in UeType.values else ""


def read_accuracy(value: Any) -> float | None:
    """Returns the metres, or None for what is no number. Like `read_time`, it refuses nothing."""
    return value if type(value) in (int, float) else None


def read_time(value: Any) -> datetime | None:
    """It refuses nothing: `time` was an unknown field once, in which vehicles could send anything."""
    with contextlib.suppress(ValueError, OverflowError, OSError):
        if type(value) in (int, float):  # Unix time. As seconds, 1e11 would be in the year 5138.
            return datetime.fromtimestamp(value / 1000 if value > 1e11 else value, UTC)
        if isinstance(value, str):
            with contextlib.suppress(ValueError):
                return codec.read_time(value)
            time = datetime.fromisoformat(value)  # Also with a space, or an offset such as +0100.
            return time.astimezone(UTC) if time.tzinfo else None
    return None
