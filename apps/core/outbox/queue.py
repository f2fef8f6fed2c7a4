"""Reads a receiver's next rows, and makes jobs of them."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from datetime import datetime
from functools import cache
from typing import NamedTuple

from django.db import connection

from apps.core.clients.models import Client
from apps.core.outbox import shares
from apps.core.outbox.models import DISABLED, URGENT, State, webhook_id
from apps.core.outbox.outcomes import Job
from apps.core.runtime.database import prepared
from apps.core.runtime.database.statements import Sql

FIRST_BATCH = 64

# BETWEEN, not =, or PostgreSQL may walk the primary key past every other receiver's backlog.
NEXT_ROWS = """
SELECT n.id, n.receiver_id, n.ordering_key, n.nonce, n.url, n.related, n.body, n.attempts,
       {created}, {expires}, n.kind, n.subject, n.delivery_id, n.sequence, {refused}, n.sender_key,
       n.priority, n.final OR (SELECT r.ended_at IS NULL FROM sbi_resource r WHERE r.id = n.resource_id)
FROM outbox_notification n
WHERE n.receiver_id BETWEEN %s AND %s AND n.ended_at IS NULL AND n.id NOT IN ({list})
  AND (1 << CAST(n.ordering_key %% {slots} AS integer)) & %s > 0
  AND n.ordering_key NOT IN ({list}) AND (n.sender_key IS NULL OR n.sender_key NOT IN ({list}))
  AND CASE WHEN n.priority > {urgent} THEN {is_free} ELSE {is_free_if_urgent} END
ORDER BY n.receiver_id, n.priority, n.id LIMIT %s"""
HELD_UP = """
SELECT CASE WHEN refused_since IS NULL THEN ordering_key ELSE COALESCE(sender_key, ordering_key) END
FROM outbox_notification WHERE receiver_id = %s AND retry_at > %s"""
_IS_FREE = "n.ordering_key NOT IN ({0}) AND (n.sender_key IS NULL OR n.sender_key NOT IN ({0}))"
# PostgreSQL hashes a subquery, and would search a parameter anew for each row.
LIST = {"postgresql": "SELECT unnest(CAST(%s AS bigint[]))", "sqlite": "%s"}
# As Unix seconds, since reading them as datetimes costs more than the rest of the row.
SECONDS = {"postgresql": "date_part('epoch', n.{})", "sqlite": "(julianday(n.{}) - 2440587.5) * 86400"}


class Holding(NamedTuple):
    """What the dispatcher says about a receiver that it holds."""

    busy: Collection[int] = ()  # The ordering keys that it is still working on.
    room: int = FIRST_BATCH
    since: float = math.inf  # It read none of those keys' rows before this, in Unix seconds.
    lingers: bool = False  # It keeps the lease even if nothing waits, since more is likely to come.
    is_behind: bool = False  # It cannot keep up.
    slots: int = shares.ALL
    sent: Collection[int] = ()  # Rows that the database still has as waiting.
    read_at: float = -math.inf  # Its last read, by the dispatcher's clock. The earliest is read first.


clients = prepared.rows(lambda ids: Client.objects.filter(pk__in=ids))


@cache
def _text(vendor: str) -> str:
    columns = {"created": "created_at", "expires": "expires_at", "refused": "refused_since"}
    times = {name: SECONDS[vendor].format(column) for name, column in columns.items()}
    return NEXT_ROWS.format(
        is_free=_IS_FREE.format(HELD_UP),
        is_free_if_urgent=_IS_FREE.format(f"{HELD_UP} AND priority <= {URGENT}"),
        urgent=URGENT,
        list=LIST[vendor],
        slots=shares.SLOTS,
        **times,
    )


def next_rows(pk: int, holding: Holding, retrying_after: datetime) -> Sql:
    """Its first rows, except those behind a row that is in flight or awaits its retry."""
    in_hand, held_up = [holding.busy] * 2, [pk, retrying_after] * 4
    parameters = [pk, pk, holding.sent, holding.slots, *in_hand, *held_up, holding.room]
    return Sql(_text(connection.vendor), parameters)


def as_jobs(
    rows: Mapping[int, list[tuple]], owners: Mapping[int, Client], now: datetime
) -> tuple[dict[int, list[Job]], dict[str, list[int]]]:
    """By receiver, as `rows` and `owners` are. Rows that must not be sent come apart, by the reason."""
    jobs: dict[int, list[Job]] = {}
    dead: dict[str, list[int]] = defaultdict(list)
    moment = now.timestamp()
    for receiver_id, own in rows.items():
        client, jobs[receiver_id] = owners[receiver_id], []
        secrets = client.signing_secrets(now)
        for pk, _, key, nonce, url, related, body, *rest, refused, sender, priority, alive in own:
            head = pk, receiver_id, key, webhook_id(pk, nonce), url, related, body, secrets
            job = Job._make((*head, *rest, None, refused, sender, priority))
            if not client.enabled:
                dead[DISABLED].append(pk)
            elif not alive:
                dead["Its resource has ended"].append(pk)
            elif job.expires <= moment:
                dead[State.EXPIRED].append(pk)
            else:
                jobs[receiver_id].append(job)
    return jobs, dead
