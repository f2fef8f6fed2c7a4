"""Database connections that a worker's tasks hand on to each other.

Celery closes a thread's connection after each task, and opening one costs more than most tasks do. Django's
pool covers PostgreSQL only, and would make tasks wait through its pauses after an outage.
"""

import queue
from collections.abc import Iterator
from contextlib import contextmanager

from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper

KEPT = 3

_spares: queue.LifoQueue[BaseDatabaseWrapper] = queue.LifoQueue(KEPT)


def _take() -> BaseDatabaseWrapper:
    try:
        spare = _spares.get_nowait()
    except queue.Empty:
        spare = connections.create_connection("default")
        spare.inc_thread_sharing()
    if spare.connection and not spare.is_usable():
        spare.close()  # It opens again when it is used.
    return spare


@contextmanager
def borrowed() -> Iterator[None]:
    """Gives this thread a connection that no other uses meanwhile."""
    own = connections["default"]
    connections["default"] = spare = _take()
    try:
        yield
    except BaseException:
        spare.close()
        raise
    finally:
        connections["default"] = own
        try:
            _spares.put_nowait(spare)
        except queue.Full:
            spare.close()
