"""Keeps the database's schema and the code in step."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from django.conf import settings
from django.core.management import CommandError, call_command
from django.db import connection, connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.migrations.executor import MigrationExecutor

LOCK = 29486  # Any number that is ours alone within the database.


@contextmanager
def exclusive() -> Iterator[None]:
    """Lets one process at a time set the database up, when several start together."""
    if connection.vendor == "sqlite":
        with (settings.VAE_DATA_DIR / "setup.lock").open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield
        return
    # A transaction's lock, since a pooler keeps no session for us. It has a connection of its own, so that
    # each migration still commits by itself. Waiting is done outside it, where it fills no pool.
    with closing(connections.create_connection("default")) as holder:
        holder.set_autocommit(False)
        while not _try_lock(holder):
            holder.rollback()
            time.sleep(0.2)
        yield
        holder.rollback()


def _try_lock(holder: BaseDatabaseWrapper) -> bool:
    with holder.cursor() as cursor:
        cursor.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        cursor.execute("SELECT pg_try_advisory_xact_lock(%s)", [LOCK])
        return cursor.fetchone()[0]


def is_current() -> bool:
    executor = MigrationExecutor(connection)
    return not executor.migration_plan(executor.loader.graph.leaf_nodes())


def migrate() -> None:
    with exclusive():
        if not is_current():
            call_command("migrate", verbosity=0, interactive=False)


def require_current() -> bool:
    """Sets an empty database up, and says so. One that holds data is upgraded only when the operator asks."""
    with exclusive():
        empty = not connection.introspection.table_names()
    if empty:
        migrate()
    elif not is_current():
        raise CommandError("The database is from an earlier version. Run `vae migrate` first.")
    return empty
