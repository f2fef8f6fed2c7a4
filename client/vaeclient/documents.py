"""Builds the JSON that we send."""

import base64
import json
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import uuid4

from vaeclient.errors import NotDelivered

Document = dict[str, Any]


def encode(value: Any) -> str:
    """Bytes become base64, a datetime RFC 3339, and a timedelta that long from now."""
    return json.dumps(value, default=_plain, allow_nan=False, ensure_ascii=False, separators=(",", ":"))


def _plain(value: object) -> str:
    if isinstance(value, bytes | bytearray | memoryview):
        return base64.b64encode(value).decode()
    if isinstance(value, timedelta):
        value = datetime.now(UTC) + value
    if not isinstance(value, datetime):
        raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")
    if value.utcoffset() is None:
        raise ValueError(f"{value} has no time zone. Use datetime.now(UTC), for example.")
    return value.astimezone(UTC).isoformat()


def document(further: Document, /, **own: Any) -> Document:
    """Our fields and the caller's further ones, without those that are None."""
    for name in further:
        if "_" in name:  # The server ignores what it does not know, so a typing error would pass.
            raise TypeError(f"Unknown argument {name!r}. Further fields have JSON names, like notifUri.")
    return {name: value for name, value in (own | further).items() if value is not None}


def binary(payload: bytes | str) -> bytes:
    if not isinstance(payload, bytes | bytearray | memoryview | str):
        raise TypeError(f"A payload is bytes or text, not {type(payload).__name__}.")
    return payload.encode() if isinstance(payload, str) else bytes(payload)


def address(pair: tuple[str, str]) -> Document:
    if isinstance(pair, str) or len(pair) != 2:
        raise TypeError(f"An address is a type and a name, such as ('UE', 'car-7'), not {pair!r}.")
    return {"addrType": pair[0], "addr": pair[1]}


def message(
    to: tuple[str, str], text: str, msg_id: str | None, store: bool, report: bool, further: Document
) -> Document:
    """An MSGin5G message, without its originator."""
    if not isinstance(text, str):
        raise TypeError(f"An MSGin5G payload is text, not {type(text).__name__}.")
    flags = {"stoAndFwInd": store, "delivStReqInd": report}
    return document(further, destAddr=address(to), msgId=msg_id or str(uuid4()), payload=text, **flags)


def success_report(message: Document) -> Document:
    return {"destAddr": message["oriAddr"], "msgId": message["msgId"], "delivSt": "REPT_DELY_SUCCESS"}


def require_accepted(answer: Document, msg_id: str) -> str:
    """MSGin5G says no inside a 200 or an `ack`."""
    if answer.get("status") == "DELY_FAILED":
        raise NotDelivered(answer.get("failureCause", "The server gave no cause."), msg_id)
    return msg_id


def names(given: Iterable[str], what: str) -> list[str]:
    if isinstance(given, str):
        raise TypeError(f"{what} is a list, such as [{given!r}].")
    return list(given)
