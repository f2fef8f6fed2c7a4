"""Moves sent uplinks from the outbox to `DeliveredUplink`. One that it could not give back whole stays."""

import base64
from contextlib import closing
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from django.conf import settings
from django.db import connection, transaction
from django.db.models import Exists, Max, OuterRef, QuerySet
from django.db.models.expressions import RawSQL

from apps.console.models import Sample
from apps.core.outbox.models import Notification, Receiver, State
from apps.core.runtime.background import strides
from apps.core.runtime.background.housekeeping import ago, among
from apps.core.runtime.database import bulk
from apps.vae.message_delivery.models import SUBSCRIPTIONS, UPLINK_START, USUAL_RESULT, DeliveredUplink

OVERLAP = timedelta(seconds=10)  # For rows that were committed late, or were locked.
COPIED = (
    "id",
    "ended_at",
    "client_id",
    "receiver_id",
    "resource_id",
    "attempts",
    "priority",
    "nonce",
    "subject",
)
PATH_LENGTH = len(f"{SUBSCRIPTIONS}/") + 36
_COLUMNS = ", ".join(field.attname for field in DeliveredUplink._meta.fields)

# As `_packed` does it. The pattern admits only the base64 that encoding gives back, on which `decode` cannot
# fail. OFFSET 0 has each value worked out once, and IS TRUE gets a hash whatever the planner expects.
# It compares and cuts bytes, since counting characters would add half to its time.
_MOVE = f"""
WITH fit AS (
    SELECT row_address, {", ".join(COPIED)},
        extract(epoch FROM ended_at - created_at) * 1000000 AS took,
        CASE result WHEN %s THEN '' ELSE result END AS unusual_result,
        api_root, service_id, decode(encoded, 'base64') AS payload,
        convert_from(substr(whole, length(start) + 1), 'UTF8') AS rest
    FROM ({{sent}} FOR UPDATE OF {Notification._meta.db_table} SKIP LOCKED) sent,
    LATERAL (SELECT string_to_array(body, '"') AS word, convert_to(body, 'UTF8') AS whole OFFSET 0) split,
    LATERAL (
        SELECT left(word[4], -{PATH_LENGTH}) AS api_root, word[12] AS service_id, word[16] AS encoded
    ) part,
    LATERAL (
        SELECT convert_to(format(%s, api_root, resource_id, subject, service_id, encoded), 'UTF8') AS start
        OFFSET 0
    ) rebuilt
    WHERE substr(whole, 1, length(start)) = start AND octet_length(encoded) %% 4 = 0
        AND encoded COLLATE "C" ~ '^[A-Za-z0-9+/]*([AQgw]==|[AEIMQUYcgkosw048]=)?$'
    LIMIT %s
), gone AS (
    DELETE FROM {Notification._meta.db_table} WHERE ctid = ANY(ARRAY(SELECT row_address FROM fit))
    RETURNING id
), kept AS (
    INSERT INTO {DeliveredUplink._meta.db_table} ({_COLUMNS})
    SELECT {_COLUMNS} FROM fit WHERE (id IN (SELECT id FROM gone)) IS TRUE
    RETURNING ended_at
)
SELECT count(*), max(ended_at) FROM kept
"""

# What stays in the outbox, such as a day's reports, is passed once by each process and not at each purge.
_passed: datetime | None = None


def compact_uplinks() -> int:
    global _passed
    stride = strides.take()
    # The dashboard counts uplinks in the outbox, so none leaves before a sample has seen it.
    if not (sampled_at := Sample.objects.aggregate(at=Max("at"))["at"]):
        return 0
    until = min(ago(settings.VAE_COMPACT_AFTER), sampled_at)
    since = max(filter(None, [ago(settings.VAE_RETENTION_SUCCESS), _passed, stride.reached]))
    move = _move_in_database if connection.vendor == "postgresql" else _move_in_python
    count = stride.note(*move(_sent(since, until), stride.size))
    if stride.done:
        _passed = until - OVERLAP
    return count


def _sent(since: datetime, until: datetime) -> QuerySet[Notification]:
    """Those whose other columns `delivered.as_notification` can fill in again."""
    longer = timedelta(seconds=settings.VAE_RETENTION - settings.VAE_RETENTION_SUCCESS)
    # It holds the URI, so it must not be purged first.
    receiver = Receiver.objects.filter(
        pk=OuterRef("receiver"), url=OuterRef("url"), used_at__gte=OuterRef("ended_at") - longer
    )
    plain = {"delivery_id": None, "sender_key": None, "msg_id": None, "related": "", "final": False}
    rows = Notification.objects.filter(state=State.SENT, ended_at__gte=since, ended_at__lt=until)
    rows = rows.filter(Exists(receiver), kind="uplink", resource__isnull=False, routed=False, **plain)
    return rows.exclude(result="").order_by("ended_at")


def _move_in_database(rows: QuerySet[Notification], size: int) -> tuple[int, datetime | None]:
    rows = rows.annotate(row_address=RawSQL(f"{Notification._meta.db_table}.ctid", ()))
    sent, parameters = rows.values(
        *COPIED, "created_at", "result", "body", "row_address"
    ).query.sql_with_params()
    return strides.along_index(_MOVE.format(sent=sent), [USUAL_RESULT, *parameters, UPLINK_START, size])


def _move_in_python(rows: QuerySet[Notification], size: int) -> tuple[int, datetime | None]:
    """SQLite has no base64. The work is done before the transaction, which holds up every other writer."""
    with closing(rows.values(*COPIED, "created_at", "result", "body").iterator(size)) as found:
        packed = list(islice(filter(None, map(_packed, found)), size))
    if not packed:
        return 0, None
    with transaction.atomic():
        unchanged = among(rows, [row["id"] for row in packed])
        ids = set(unchanged.values_list("pk", flat=True))
        bulk.insert(DeliveredUplink, [row for row in packed if row["id"] in ids])
        Notification.objects.filter(pk__in=ids).delete()
    return len(ids), packed[-1]["ended_at"]


def _packed(row: dict[str, Any]) -> dict[str, Any] | None:
    body, words = row["body"], row["body"].split('"')
    try:
        api_root, service_id, payload = words[3][:-PATH_LENGTH], words[11], base64.b64decode(words[15])
    except (IndexError, ValueError):
        return None
    encoded = base64.b64encode(payload).decode()
    start = UPLINK_START % (api_root, row["resource_id"], row["subject"], service_id, encoded)
    if not body.startswith(start):
        return None
    return {name: row[name] for name in COPIED} | {
        "took": (row["ended_at"] - row["created_at"]) // timedelta(microseconds=1),
        "unusual_result": "" if row["result"] == USUAL_RESULT else row["result"],
        "api_root": api_root,
        "service_id": service_id,
        "rest": body[len(start) :],
        "payload": payload,
    }
