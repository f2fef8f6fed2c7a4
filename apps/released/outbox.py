"""The outbox's released names for copies in wake-ups. No copy is made or used any more."""

import hashlib
from datetime import datetime
from typing import Any, NamedTuple

MAX_BODY = 2200
MAX_AHEAD = 8
COPY_LIFE = 0.1


class Copy(NamedTuple):
    """Times are Unix seconds."""

    id: int
    receiver_id: int
    ordering_key: int
    webhook_id: str
    url: str
    related: str
    body: str
    created: float
    expires: float
    kind: str
    subject: str
    secrets: str  # Their `fingerprint`.
    ahead: list[int]


def fingerprint(*secrets: str) -> str:
    return hashlib.blake2b("".join(secrets).encode(), digest_size=8).hexdigest()


def is_worth_it(row: dict[str, Any]) -> bool:
    return False


def columns() -> str:
    """The columns for an insert's RETURNING, in the shape that `write` takes."""
    return "id, NULL, NULL, NULL"


def write(row: dict[str, Any], now: datetime, returned: list[tuple]) -> tuple | None:
    """Declines, so the wake-up goes without a copy."""
    return None


def next_job(self: object, copy: Copy) -> None:
    """Declines as `Lane.next_job`, so the row is read."""
