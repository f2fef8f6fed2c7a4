import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connection

from apps.core.runtime.database import spares
from apps.core.runtime.models import Heartbeat
from tests.support.server import PRODUCTION


@pytest.fixture(autouse=True)
def no_spares_left(transactional_db):
    yield
    while not spares._spares.empty():
        spares._spares.get().close()


def tasks(number):
    """The drivers' connections of that many tasks, each in a new thread, that run at the same time."""
    together = threading.Barrier(number, timeout=30)

    def task(_):
        with spares.borrowed():
            assert Heartbeat.objects.count() == 0
            together.wait()
            return connection.connection

    with ThreadPoolExecutor(number) as threads:
        return set(threads.map(task, range(number)))


def test_tasks_share_no_connection_and_hand_a_few_on():
    first, second = tasks(8), tasks(8)

    assert (len(first), len(second), len(first & second)) == (8, 8, spares.KEPT)


@pytest.mark.skipif(not PRODUCTION, reason="Nothing ends a connection to SQLite")
def test_connection_that_the_database_has_ended_fails_no_task():
    [ended] = tasks(1)
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_terminate_backend(%s, 30000)", [ended.info.backend_pid])

    assert ended not in tasks(1)
