"""The payload within a frame or a notification, for the console."""

import base64
import contextlib
from typing import Any

import orjson

from apps.core.outbox.models import Notification


def payload_of(document: Any) -> bytes | None:
    """MSGin5G payloads are text, and V2X payloads base64."""
    if not isinstance(document, dict) or not isinstance(payload := document.get("payload"), str):
        return None
    if "msgId" not in document:
        with contextlib.suppress(ValueError):
            return base64.b64decode(payload, validate=True)
    return payload.encode()


def content_of(notification: Notification) -> bytes | None:
    """None if its body carries no payload."""
    with contextlib.suppress(ValueError):
        return payload_of(orjson.loads(notification.body))
    return None
