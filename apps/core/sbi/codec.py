"""JSON and times as they travel."""

import codecs
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

import orjson
from django.conf import settings

from apps.core.sbi import problems

RFC_3339 = re.compile(
    r"(?P<minute>\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d):(?P<second>[0-5]\d|60)(?:\.(?P<fraction>\d+))?"
    r"(?P<offset>[Zz]|[+-]\d\d:[0-5]\d)?",
    re.ASCII,
)


def read_object(raw: bytes) -> dict[str, Any]:
    try:
        value = orjson.loads(raw.removeprefix(codecs.BOM_UTF8))
    except orjson.JSONDecodeError as error:
        raise problems.malformed(f"This is not JSON in UTF-8: {error}") from None
    if not isinstance(value, dict):
        raise problems.malformed("A JSON object is expected.")
    limit = settings.VAE_MAX_JSON_DEPTH
    if raw.count(b"{") + raw.count(b"[") > limit and _is_deeper(value, limit):
        raise problems.malformed(f"The JSON is nested deeper than the limit of {limit} levels.")
    return value


def _is_deeper(value: dict[str, Any], limit: int) -> bool:
    level: list[Any] = [value]
    for _ in range(limit):
        children = (child for item in level for child in (item.values() if isinstance(item, dict) else item))
        level = [child for child in children if isinstance(child, dict | list)]
    return bool(level)


def read_time(text: str) -> datetime:
    """Any RFC 3339 form, to the millisecond, in UTC. The ValueError's text completes an attribute's name."""
    match = RFC_3339.fullmatch(text)
    if match and not match["offset"]:
        raise ValueError("has no UTC offset; add Z or one such as +01:00")
    try:
        if match:
            # Seconds are added afterwards, since a leap second is no valid datetime.
            minute = datetime.fromisoformat((match["minute"] + match["offset"]).upper())
            milliseconds = int((match["fraction"] or "")[:3].ljust(3, "0"))
            return minute.astimezone(UTC) + timedelta(seconds=int(match["second"]), milliseconds=milliseconds)
    except (ValueError, OverflowError):
        pass
    raise ValueError("must be an RFC 3339 time within the years 1 to 9999, such as 2030-01-31T12:00:00Z")


@lru_cache(maxsize=16)  # A batch writes the same few again and again.
def write_time(time: datetime) -> str:
    text = time.astimezone(UTC).isoformat(timespec="milliseconds")
    return text.removesuffix("+00:00").removesuffix(".000") + "Z"


def with_times_written(value: Any) -> Any:
    """A validated document as JSON again."""
    if isinstance(value, dict):
        return {name: with_times_written(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [with_times_written(inner) for inner in value]
    return write_time(value) if isinstance(value, datetime) else value
