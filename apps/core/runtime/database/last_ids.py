"""SQLite forgets a table's last id when a migration rebuilds it, and would give purged ids out again."""

from typing import Any

from django.db import connection

_before: dict[str, int] = {}


def remember(**_: Any) -> None:
    if connection.vendor == "sqlite":
        with connection.cursor() as cursor:
            if cursor.execute("SELECT 1 FROM sqlite_master WHERE name = 'sqlite_sequence'").fetchone():
                _before.update(cursor.execute("SELECT name, seq FROM sqlite_sequence").fetchall())


def restore(**_: Any) -> None:
    if connection.vendor == "sqlite":
        with connection.cursor() as cursor:
            while _before:
                cursor.execute(
                    "UPDATE sqlite_sequence SET seq = max(seq, %s) WHERE name = %s", _before.popitem()[::-1]
                )
