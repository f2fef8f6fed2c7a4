"""The JSON of Orange's its-client, schemas 1.x and 2.x. What breaks them in a key field raises ValueError."""

import base64
import re
from typing import Any

import orjson

from apps.core.payloads import etsi, units
from apps.core.payloads.readings import ActionId, Awareness, Denm, Named, Reading

VERSION = re.compile(r"[12]\.[0-9]{1,3}\.[0-9]{1,3}")
TYPES = ("cam", "denm", "cpm", "mapem", "spatem", "srem", "ssem", "mcm")
MAX_STATION = 2**32 - 1


def read(payload: bytes) -> Reading | None:
    if b'"source_uuid"' not in payload:  # Other JSON is not worth parsing.
        return None
    envelope = orjson.loads(payload.rstrip(b"\0"))  # C strings end so.
    kind, version = _get(envelope, "message_type", "type"), _get(envelope, "version")
    message = _get(envelope, "message")
    if not (kind in TYPES and isinstance(version, str) and VERSION.fullmatch(version)):
        return None
    if not isinstance(message, dict):
        return None
    if envelope.get("message_format") == "asn1/uper":
        encoded = message.get("payload")
        inner = etsi.read(base64.b64decode(encoded, validate=True)) if isinstance(encoded, str) else None
        return inner._replace(json_version=version) if inner and inner.kind == kind.upper() else None
    if kind == "cam":
        return _cam(message, version)
    return _denm(message, version) if kind == "denm" else Named(kind.upper(), version)


def _get(parent: Any, name: str, other_name: str = "") -> Any:
    """A field, which other versions of the schema may call `other_name`."""
    if not isinstance(parent, dict):
        return None
    return parent.get(other_name) if other_name and name not in parent else parent.get(name)


def _number(value: Any, most: int) -> int:
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError(f"not a whole number from 0 to {most}")
    return value


def _position(place: Any) -> tuple[float, float] | tuple[None, None]:
    lat, lon = _get(place, "latitude"), _get(place, "longitude")
    return units.position(lat, lon) if type(lat) is int and type(lon) is int else (None, None)


def _measured(container: Any, name: str) -> int:
    """From 2.1.0 it is an object, with a confidence. What is no number counts as unavailable."""
    value = _get(container, name)
    value = value.get("value") if isinstance(value, dict) else value
    return value if type(value) is int else -1


def _cam(message: dict[str, Any], version: str) -> Awareness | None:
    if not isinstance(basic := message.get("basic_container"), dict):
        return None
    lat, lon = _position(basic.get("reference_position"))
    motion = message.get("high_frequency_container")
    motion = _get(motion, "basic_vehicle_container_high_frequency") or motion
    return Awareness(
        "CAM",
        _number(message.get("station_id"), MAX_STATION),
        lat,
        lon,
        units.speed(_measured(motion, "speed")),
        units.heading(_measured(motion, "heading")),
        version,
        _accuracy(basic),
    )


def _accuracy(basic: dict[str, Any]) -> float | None:
    """Reads the confidence ellipse, which 2.x has within the position, and 1.x beside it."""
    name = "position_confidence_ellipse"
    ellipse = _get(basic.get("reference_position"), name) or _get(basic.get("confidence"), name)
    semi_major = _get(ellipse, "semi_major", "semi_major_confidence")
    return units.accuracy(semi_major) if type(semi_major) is int else None


def _denm(message: dict[str, Any], version: str) -> Denm:
    management = _get(message, "management", "management_container")
    action, termination = _get(management, "action_id"), _get(management, "termination")
    lat, lon = _position(_get(management, "event_position"))
    distance = _get(management, "awareness_distance", "relevance_distance")
    validity = _get(management, "validity_duration")
    event = _get(_get(message, "situation", "situation_container"), "event_type")
    cause = _get(event, "cause")
    return Denm(
        "DENM",
        _number(message.get("station_id"), MAX_STATION),
        ActionId(
            _number(_get(action, "originating_station_id"), MAX_STATION),
            _number(_get(action, "sequence_number"), 0xFFFF),
        ),
        units.unix_time(_number(_get(management, "detection_time"), units.MAX_TIMESTAMP)),
        units.unix_time(_number(_get(management, "reference_time"), units.MAX_TIMESTAMP)),
        None if termination is None else units.TERMINATIONS[_number(termination, 1)],
        lat,
        lon,
        distance=None if distance is None else units.DISTANCES[_number(distance, 7)],
        validity=units.DEFAULT_VALIDITY if validity is None else _number(validity, units.MAX_VALIDITY),
        cause=None if cause is None else _number(cause, 255),
        sub_cause=None if cause is None else _number(_get(event, "subcause") or 0, 255),
        json_version=version,
    )
