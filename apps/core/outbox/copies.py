"""A lone notification travels with its wake-up, which spares the worker a read.

The copy says what else waited for its receiver. A worker that has not sent all of that leaves it unused.
"""

import hashlib
from datetime import datetime
from typing import Any, NamedTuple

from django.db import connection

from apps.core.outbox.models import REMOTE, SOCKET, webhook_id
from apps.core.runtime.database import statements

MAX_BODY = 2200  # Characters. Sealed, a larger one would not fit a wake-up.
MAX_AHEAD = 8

_NEW = "outbox_notification"
_SECRETS = f"""
SELECT signing_secret
    || CASE WHEN earlier_signing_until > {_NEW}.created_at THEN earlier_signing_secret ELSE '' END
FROM clients_client WHERE id = {_NEW}.client_id AND enabled"""
_IS_ALIVE = f"SELECT ended_at IS NULL FROM sbi_resource WHERE id = {_NEW}.resource_id"
# BETWEEN, as in `queue.NEXT_ROWS`.
_AHEAD = f"""
SELECT id FROM {_NEW} other WHERE other.receiver_id BETWEEN {_NEW}.receiver_id AND {_NEW}.receiver_id
AND other.ended_at IS NULL AND other.id <> {_NEW}.id
ORDER BY other.receiver_id, other.priority, other.id LIMIT {MAX_AHEAD + 1}"""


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
    is_plain = not (row["url"].startswith((SOCKET, REMOTE)) or row["delivery_id"] or row["sender_key"])
    return is_plain and len(row["body"]) <= MAX_BODY


def columns() -> str:
    """For the RETURNING of its insert."""
    return f"id, ({_SECRETS}), ({_IS_ALIVE}), ({statements.joined_ids(_AHEAD, connection.vendor)})"


def write(row: dict[str, Any], now: datetime, returned: list[tuple]) -> tuple | None:
    [(pk, secrets, is_alive, others)] = returned or [(0, None, False, None)]
    ahead = statements.split_ids(others)
    if not (secrets and is_alive) or len(ahead) > MAX_AHEAD:
        return None
    head = pk, row["receiver_id"], row["ordering_key"], webhook_id(pk, row["nonce"])
    request = row["url"], row["related"], row["body"], now.timestamp(), row["expires_at"].timestamp()
    return *head, *request, row["kind"], row["subject"], fingerprint(secrets), ahead
