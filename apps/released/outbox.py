"""The outbox's released names for copies in wake-ups. No copy is made or used any more."""

import hashlib
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.db import connection

from apps.core.outbox import services
from apps.core.runtime.database import statements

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


def notify_if(notices: Sequence[services.Notice], provided: statements.Sql) -> bool:
    """Stores the notices in a transaction of its own, unless one is open or the condition does not hold."""
    if connection.in_atomic_block:
        return False
    with statements.together():
        [holds] = statements.run(provided._replace(text=f"SELECT 1 WHERE {provided.text}"))
        if holds:
            services.notify(*notices)
    return bool(holds and notices)
