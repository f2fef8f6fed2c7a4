"""One connection of our backend, directly and through PgBouncer, with shorter waits than the server's."""

import secrets
import select
import threading
from contextlib import ExitStack, closing, suppress
from urllib.parse import urlsplit

import pytest
from django.conf import settings
from django.db import OperationalError, connection

from apps.core.runtime.database.postgres import base, watch
from apps.core.runtime.database.postgres.base import DatabaseWrapper
from apps.core.runtime.database.statements import Sql
from tests.support.relay import Relay
from tests.support.server import PRODUCTION
from tests.support.services import PgBouncer
from tests.support.waiting import eventually

pytestmark = pytest.mark.skipif(not PRODUCTION, reason="Needs PostgreSQL")
LOCK = "SELECT pg_advisory_xact_lock(1)"


@pytest.fixture
def login(transactional_db):
    """A user without privileges, whose sessions take on another role. Returns its name."""
    name = f"login_{secrets.token_hex(6)}"
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE ROLE {name}_owner; CREATE ROLE {name} LOGIN IN ROLE {name}_owner")
        cursor.execute(f"ALTER ROLE {name} SET role = {name}_owner")
        if password := connection.settings_dict["PASSWORD"]:
            cursor.execute(f"ALTER ROLE {name} PASSWORD %s", [password])
    yield name
    with connection.cursor() as cursor:
        cursor.execute(f"DROP ROLE {name}, {name}_owner")


@pytest.fixture(params=["direct", "pooled", "pooled and renamed", "in another role"])
def connect(request, transactional_db, monkeypatch):
    """Each connection has a relay of its own."""
    monkeypatch.setattr(watch, "QUIET", 0.1)
    with ExitStack() as stack:
        url = settings.DATABASE_URL
        if is_pooled := request.param.startswith("pooled"):
            renames = f"application_name_add_host = {int('renamed' in request.param)}"
            url = stack.enter_context(closing(PgBouncer(url, renames))).url
        given = dict(connection.settings_dict)
        if "role" in request.param:
            given["USER"] = request.getfixturevalue("login")

        def connect(**options):
            relay = stack.enter_context(closing(Relay(url)))
            port = urlsplit(relay.url).port
            changed = {"PORT": port, "OPTIONS": given["OPTIONS"] | options}
            own = stack.enter_context(closing(DatabaseWrapper(given | changed)))
            own.relay, own.ask = relay, lambda sql: own.cursor().execute(sql).fetchall()
            own.ensure_connection()
            assert own.connection.pooled == is_pooled
            return own

        yield connect


def holding_the_lock(own):
    own.set_autocommit(False)
    own.ask(LOCK)
    return own


only_direct = pytest.mark.parametrize("connect", ["direct"], indirect=True)


def test_slow_statement_is_waited_for(connect):
    assert connect(application_name="ü" * 40).ask("SELECT 7 FROM pg_sleep(1.5)") == [(7,)]


@only_direct
def test_limit_on_idle_sessions_does_not_apply(connect):
    assert connect(options="-c idle_session_timeout=1h").ask("SHOW idle_session_timeout") == [("0",)]


@only_direct
@pytest.mark.parametrize("ender", ["server", "proxy"])
@pytest.mark.parametrize("use", ["cursor", "pipeline", "transaction"])
def test_connection_that_was_ended_while_idle_is_replaced_unnoticed(connect, monkeypatch, ender, use):
    monkeypatch.setattr(watch, "IDLE", 0)
    own = connect()
    if ender == "server":
        connection.cursor().execute("SELECT pg_terminate_backend(%s)", [own.connection.info.backend_pid])
    else:
        own.relay.forget()
        own.relay.end_forgotten()
    ended = select.poll()
    ended.register(own.connection.fileno(), select.POLLIN)
    eventually(lambda: ended.poll(0))

    if use == "transaction":
        own.set_autocommit(False)
    assert (own.run([Sql("SELECT 1", ())])[0] if use == "pipeline" else own.ask("SELECT 1")) == [(1,)]


@only_direct
def test_transaction_is_never_continued_on_another_connection(connect, monkeypatch):
    monkeypatch.setattr(watch, "IDLE", 0)
    own = holding_the_lock(connect())
    own.relay.forget()
    own.relay.end_forgotten()

    with pytest.raises(OperationalError):
        own.ask("SELECT 1")


def test_second_host_is_used_and_then_tried_first(transactional_db, closing, monkeypatch):
    relays = [closing(Relay(settings.DATABASE_URL)) for _ in range(2)]
    hosts = {"HOST": "127.0.0.1,127.0.0.1", "PORT": f"{relays[0].port},{relays[1].port}"}
    monkeypatch.setattr(base, "_answered", {})

    def port_used():
        own = closing(DatabaseWrapper(connection.settings_dict | hosts))
        own.ensure_connection()
        return own.connection.info.port

    with relays[0].outage():
        assert port_used() == relays[1].port
    assert port_used() == relays[1].port
    with relays[1].outage():
        assert port_used() == relays[0].port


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


@pytest.mark.parametrize("connect", ["direct", "pooled"], indirect=True)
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
