"""What its-client may be sent. An exception in its parser ends its network thread, while its CAMs go on."""

import base64
from typing import Any

import orjson
from django.conf import settings

from apps.core import payloads
from apps.core.devices.services.inbox import Held
from apps.core.payloads.units import MAX_LAT, MAX_LON, MAX_TIMESTAMP
from apps.core.sbi import codec
from apps.core.sbi.problems import Problem
from apps.vae.its_client.topics import TYPES

# The causes that its Python SDK knows, each with its highest subcause. It raises on any other.
SUBCAUSES = {
    0: -1, 1: 8, 2: 8, 3: 6, 6: 10, 9: 9, 10: 7, 11: 4, 12: 3, 14: 2, 15: 5, 17: 6, 18: 8, 19: 3,
    26: 8, 27: 4, 91: 8, 92: 4, 93: 2, 94: 5, 95: 2, 96: 5, 97: 4, 98: 3, 99: 7,
}  # fmt: skip


class Unfit(Exception):
    """The fleet cannot be sent this delivery. The text is the cause, for its sender."""


def payload_of(held: Held) -> bytes:
    if held.type != "downlink" or held.service_id not in TYPES:
        raise Unfit("its-client takes only downlinks of the services 36, 37 and 639")
    payload = base64.b64decode(orjson.loads(held.frame)["payload"])
    check(payload, TYPES[held.service_id].upper())
    return payload


def check(payload: bytes, kind: str) -> None:
    try:
        envelope = codec.read_object(payload)
    except Problem as problem:
        raise Unfit(f"its-client takes only its own JSON. {problem.detail}") from None
    reading = payloads.read(payload)
    if not reading or reading.kind != kind or not isinstance(envelope.get("source_uuid"), str):
        raise Unfit(f"The payload is not a valid {kind} in its-client's JSON")
    if (version := reading.json_version) not in (known := settings.VAE_ITS_VERSIONS[kind].split("+")):
        raise Unfit(f"The fleet reads {kind} {' and '.join(known)}, not {version} (VAE_ITS_VERSIONS)")
    if kind == "DENM" and version and version.startswith("1."):
        _check_denm(envelope)


def _check_denm(envelope: dict[str, Any]) -> None:
    """All that the SDK reads before it calls the application."""
    management, event = "management_container", "situation_container/event_type"
    _number(envelope, f"{management}/detection_time", 1, MAX_TIMESTAMP)  # It takes 0 for None.
    _number(envelope, f"{management}/event_position/latitude", -MAX_LAT, MAX_LAT + 1)
    _number(envelope, f"{management}/event_position/longitude", 1 - MAX_LON, MAX_LON + 1)
    _number(envelope, f"{management}/event_position/altitude", -100_000, 800_001)
    if (cause := _number(envelope, f"{event}/cause", 0, 255)) not in SUBCAUSES:
        raise Unfit(f"its-client stops listening at the cause {cause}, which it does not know")
    if "subcause" in envelope["message"]["situation_container"]["event_type"]:
        subcause = _number(envelope, f"{event}/subcause", 0, 255)
        if subcause > SUBCAUSES[cause]:
            raise Unfit(f"its-client stops listening at the subcause {subcause} of the cause {cause}")


def _number(envelope: dict[str, Any], path: str, least: int, most: int) -> int:
    value: Any = envelope["message"]
    for name in path.split("/"):
        value = value.get(name) if isinstance(value, dict) else None
    if type(value) is not int or not least <= value <= most:
        raise Unfit(f"its-client needs a whole number from {least} to {most} at /message/{path}")
    return value
