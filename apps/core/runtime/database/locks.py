import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from django.db import connection, transaction


def lock(name: str) -> None:
    """Waits for every other transaction that has called this with the same name.

    On SQLite, each transaction has the whole database to itself already.
    """
    if connection.vendor == "postgresql":
        with connection.cursor() as cursor:
            cursor.execute("SELECT pg_advisory_xact_lock(29486, %s)", [zlib.crc32(name.encode()) >> 1])


@contextmanager
def locked(name: str) -> Iterator[None]:
    with transaction.atomic():
        lock(name)
        yield
