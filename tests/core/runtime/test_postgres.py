"""One connection of our backend, directly and through PgBouncer, with shorter waits than the server's."""

import threading
from contextlib import ExitStack, closing, suppress
from urllib.parse import urlsplit

import pytest
from django.conf import settings
from django.db import OperationalError, connection

from apps.core.runtime.database.postgres import base, watch
from apps.core.runtime.database.postgres.base import DatabaseWrapper
from tests.support.relay import Relay
from tests.support.server import PRODUCTION
from tests.support.services import PgBouncer
from tests.support.waiting import eventually

pytestmark = pytest.mark.skipif(not PRODUCTION, reason="Needs PostgreSQL")
LOCK = "SELECT pg_advisory_xact_lock(1)"


@pytest.fixture(params=["direct", "pooled"])
def connect(request, transactional_db, monkeypatch):
    """Each connection has a relay of its own."""
    monkeypatch.setattr(watch, "QUIET", 0.1)
    with ExitStack() as stack:
        url = settings.DATABASE_URL
        if request.param == "pooled":
            url = stack.enter_context(closing(PgBouncer(url))).url

        def connect():
            relay = stack.enter_context(closing(Relay(url)))
            port = urlsplit(relay.url).port
            own = stack.enter_context(closing(DatabaseWrapper(connection.settings_dict | {"PORT": port})))
            own.relay, own.ask = relay, lambda sql: own.cursor().execute(sql).fetchall()
            own.ensure_connection()
            assert own.connection.pooled == (request.param == "pooled")
            return own

        yield connect


def holding_the_lock(own):
    own.set_autocommit(False)
    own.ask(LOCK)
    return own


def test_slow_statement_is_waited_for(connect):
    assert connect().ask("SELECT 7 FROM pg_sleep(1.5)") == [(7,)]


def test_forgotten_connection_is_replaced_and_its_locks_are_freed(connect):
    own = holding_the_lock(connect())
    own.relay.forget()

    with pytest.raises(OperationalError, match="gone silent"):
        own.ask("SELECT 1")

    own.close()
    assert own.ask(f"{LOCK} IS NULL") == [(False,)]


def test_one_forgotten_connection_spares_the_others_the_wait(connect):
    first, second = connect(), connect()
    first.relay.forget()
    second.relay.forget()

    with pytest.raises(OperationalError, match="gone silent"):
        first.ask("SELECT 1")

    assert first.ask("SELECT 1") == second.ask("SELECT 1") == [(1,)]


def test_nobody_waits_again_for_a_server_that_does_not_answer(connect, monkeypatch):
    own, tried, really = connect(), [], base._connect
    own.settings_dict["OPTIONS"] = own.settings_dict["OPTIONS"] | {"connect_timeout": 2}
    own.close()

    def noting(*arguments, **options):
        tried.append(threading.current_thread())
        return really(*arguments, **options)

    def answer():
        with suppress(OperationalError):
            return own.ask("SELECT 1")

    monkeypatch.setattr(base, "_connect", noting)
    with own.relay.silence():
        eventually(lambda: answer() or len(tried) == 3)
        assert answer() is None
        assert tried.count(threading.current_thread()) == 1

    assert eventually(answer) == [(1,)]


def test_wait_for_a_lock_has_a_limit(connect, monkeypatch):
    monkeypatch.setattr(watch, "LONGEST_WAIT", 0.3)
    holder = holding_the_lock(connect())

    with pytest.raises(OperationalError, match="for a lock"):
        connect().ask(LOCK)

    assert holder.ask("SELECT 1") == [(1,)]


def test_transaction_of_a_vanished_process_is_ended_by_one_that_it_holds_up(connect, monkeypatch):
    monkeypatch.setattr(watch, "FORGOTTEN", 0.3)
    holding_the_lock(connect()).relay.forget()

    assert connect().ask(f"{LOCK} IS NULL") == [(False,)]


def test_cursor_outside_a_transaction_needs_no_session(connect):
    own, other = connect(), connect()
    cursor = own.chunked_cursor()
    cursor.execute("SELECT generate_series(1, 4)")
    holding_the_lock(other)  # It takes the pooler's only session.

    assert cursor.fetchmany(2) + cursor.fetchmany(2) == [(1,), (2,), (3,), (4,)]
