"""This installation's prefix in Redis, which another may share whose database has the same name.

The prefix comes from what PostgreSQL says of itself, since processes can reach one database by several
addresses. Release v2 knows only REDIS_PREFIX, so wake-ups also travel under that while it runs.
"""

import contextlib
import hashlib
import threading
import time
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from django.conf import settings
from django.db import connections

RECHECK = 60.0  # Seconds between two looks for v2, once it has been seen.

# v2 is known by the form of its names. Its web has no heartbeat, and a pooler hides its idle sessions.
_V2_SESSIONS = """
SELECT 1 FROM pg_stat_activity
WHERE datname = current_database() AND application_name ~ '(^| )vae-[0-9a-f]{12}'
"""
_V2_HEARTBEATS = """
SELECT 1 FROM runtime_heartbeat WHERE process ~ ':[0-9a-f]{6}$' AND seen_at > now() - interval '1 minute'
"""


@dataclass
class _Known:
    prefixes: tuple[str, ...] = ()
    looked_at: float = 0.0


_known = _Known()


def prefixes() -> tuple[str, ...]:
    """Returns our own prefix, and then v2's if that runs beside us.

    Only the first call waits for the database, and can raise `ConnectionError`.
    """
    if not settings.DATABASE_URL:
        return (settings.REDIS_PREFIX,)
    if not _known.prefixes:
        _known.prefixes, _known.looked_at = _look(), time.monotonic()
    elif len(_known.prefixes) > 1 and time.monotonic() > _known.looked_at + RECHECK:
        _known.looked_at = time.monotonic()
        threading.Thread(target=_look_again, args=[_known], name="installation", daemon=True).start()
    return _known.prefixes


def _look_again(known: _Known) -> None:
    with contextlib.suppress(ConnectionError):
        known.prefixes = known.prefixes[: len(_look())]


def _look() -> tuple[str, ...]:
    """Asks on a connection of its own, so that any thread may, also within a transaction."""
    import psycopg  # Embedded mode is spared the import.

    backend = connections.create_connection("default")
    try:
        with closing(backend.get_new_connection(backend.get_connection_params())) as database:
            own = f"{settings.REDIS_PREFIX}{_identity(database)}:"
            return (own, settings.REDIS_PREFIX) if _has_v2(database) else (own,)
    except psycopg.OperationalError as error:
        raise ConnectionError(f"Cannot use the database (DATABASE_URL): {error}") from None


def _identity(database: Any) -> str:
    """A standby has its primary's. So has a copy of the files, which needs another database of Redis."""
    from redis.connection import parse_url

    *facts, may_ask = database.execute(
        "SELECT current_database(), current_schema(), "
        "has_function_privilege('pg_control_system()', 'EXECUTE')"
    ).fetchone()
    if may_ask:
        facts += database.execute("SELECT system_identifier FROM pg_control_system()").fetchone()
    facts.append(parse_url(settings.REDIS_URL).get("db", 0))
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def _has_v2(database: Any) -> bool:
    [is_migrated] = database.execute("SELECT to_regclass('runtime_heartbeat') IS NOT NULL").fetchone()
    return is_migrated and any(database.execute(query).fetchone() for query in (_V2_SESSIONS, _V2_HEARTBEATS))
