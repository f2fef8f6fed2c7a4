"""Keeps a database that was restored from a backup from giving out the ids of the rows that it has lost.

Vehicles drop a frame whose id they know. So the ids move to the clock, as they do after a `failover`.
"""

import time

from django.apps import apps
from django.contrib.auth import get_user_model
from django.db import connection, transaction

from apps.core.runtime.models import IdSeries

IDS_A_SECOND = 100_000  # Far more than are used, and below the relayed frames' 10**17 for 30,000 years.
_MARK = "served from "
# A restore makes the table anew, and so its file.
_PLACE = """
SELECT oid || '/' || pg_relation_filenode('runtime_idseries')
FROM pg_database WHERE datname = current_database()
"""
_LAST_ID = {
    "sqlite": "SELECT max(seq) FROM sqlite_sequence WHERE name = %s",
    "postgresql": "SELECT pg_sequence_last_value(pg_get_serial_sequence(%s, 'id'))",
}
_MOVE = "SELECT setval(series, greatest(nextval(series), %s)) FROM pg_get_serial_sequence(%s, 'id') series"


def move_ids_ahead() -> None:
    """Moves the ids if the database may have been restored. Call it before any role starts.

    Nothing in SQLite's file tells a copy from the original, so there each start but the first counts.
    """
    marks = IdSeries.objects.filter(name__startswith=_MARK)
    mark = _MARK + _value(_PLACE) if connection.vendor == "postgresql" else ""
    if marks.filter(name=mark).exists():
        return
    has_served = marks.exists() or get_user_model().objects.exists()
    for table in (model._meta.db_table for model in apps.get_models() if hasattr(model, "ids_never_repeat")):
        if has_served or _value(_LAST_ID[connection.vendor], table):
            _move(table)
    if mark:
        IdSeries.objects.create(name=mark)
        marks.exclude(name=mark).delete()


def _value(query: str, *parameters: str) -> str:
    with connection.cursor() as cursor:
        return cursor.execute(query, parameters).fetchone()[0]


@transaction.atomic
def _move(table: str) -> None:
    list(IdSeries.objects.select_for_update().filter(name=table))  # The trigger of `failover` waits.
    arguments = int(time.time() * IDS_A_SECOND), table
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            cursor.execute(_MOVE, arguments)
            return
        cursor.execute("UPDATE sqlite_sequence SET seq = max(seq, %s) WHERE name = %s", arguments)
        if not cursor.rowcount:
            cursor.execute("INSERT INTO sqlite_sequence (seq, name) VALUES (%s, %s)", arguments)
