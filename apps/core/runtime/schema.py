"""Keeps the database's schema and the code in step."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings
from django.core.management import CommandError, call_command
from django.db import connection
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
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_lock(%s)", [LOCK])
        try:
            yield
        finally:
            cursor.execute("SELECT pg_advisory_unlock(%s)", [LOCK])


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
