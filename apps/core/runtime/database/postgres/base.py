"""Opens and replaces connections. Django finds the backend under this module's name."""

import re
import secrets
from collections.abc import Sequence
from functools import partial
from typing import Any

import psycopg
from django.db.backends.postgresql import base
from psycopg.pq import TransactionStatus

from apps.core.runtime.database.postgres.pipeline import Pipeline
from apps.core.runtime.database.postgres.watch import AS_LOGIN, Watched, troubles
from apps.core.runtime.database.statements import Awaited, Sql

_GREETING = """
BEGIN;
SELECT current_setting('transaction_read_only') = 'on', pg_backend_pid()
"""
# Behind a pooler, an idle session may carry our name and be about to serve another client.
_END_ABANDONED = """
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE usename = session_user AND substring(application_name FROM 'vae-[0-9a-f]{12}') = ANY(%s)
  AND (NOT %s OR xact_start IS NOT NULL)
"""
# By default, the server keeps the session of a machine that has vanished for two hours.
_KEEP_ALIVE = "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3"
# We keep connections on purpose, and a statement that crosses such a limit's end would fail.
_KEEP_IDLE = "SET idle_session_timeout = 0"
# For `Pipeline`. A plan for unknown values can look dear enough to be compiled at each use.
_KEEP_PLANS = "SET plan_cache_mode = force_generic_plan; SET jit = off"
_BEGIN, _COMMIT = Sql("BEGIN", ()), Sql("COMMIT", ())

_answered: dict[str, tuple[str, str]] = {}  # For each list of hosts, the last host and port to answer.


class DatabaseWrapper(base.DatabaseWrapper):
    pipeline: Pipeline
    defers = False  # See `statements.together`.
    deferred: Sequence[Sql] = ()

    def get_new_connection(self, conn_params: dict[str, Any]) -> Any:
        self.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
        if troubles.is_unreachable:
            raise psycopg.OperationalError("connection timeout expired")
        # The server keeps 63 bytes of ASCII. `installation` knows release v2 by the lack of "v3-".
        label = re.sub("[^ -~]", "?", str(conn_params.get("application_name", "")))[:40]
        name = f"vae-{secrets.token_hex(6)}"  # Poolers pass it on, unlike a process id.
        connect = partial(_connect, conn_params)
        try:
            connection = connect(application_name=f"{label} v3-{name}".strip())
        except psycopg.errors.ConnectionTimeout:
            troubles.note_timeout(connect)
            raise
        connection.name = name
        try:
            _greet(connection)
        except BaseException:
            connection.close()
            raise
        connection.second = connect
        self.pipeline, self.deferred = Pipeline(connection, prepares=not connection.pooled), ()
        return connection

    def run(self, statements: Sequence[Sql], commits: bool = False) -> list[list[tuple]]:
        """In one round trip, with the writes that were deferred and the transaction's start."""
        self.validate_thread_sharing()
        self.close_if_health_check_failed()
        self.ensure_connection()
        before, self.deferred = self.deferred, ()
        with self.wrap_database_errors:
            is_open = self.connection.pgconn.transaction_status != TransactionStatus.IDLE
            if not (self.autocommit or is_open or commits):
                before = [_BEGIN, *before]
            results = self.pipeline.run([*before, *statements, *[_COMMIT] * (commits and is_open)])
        for statement, rows in zip(before, results, strict=False):
            if isinstance(statement, Awaited):
                statement.rows += rows
        return results[len(before) :][: len(statements)]

    def create_cursor(self, name: str | None = None) -> Any:
        if self.deferred:
            self.run(())
        return super().create_cursor(name)

    def _commit(self) -> None:
        if self.deferred:
            self.run((), commits=True)
        super()._commit()  # type: ignore[misc]

    def _rollback(self) -> None:
        self.deferred = ()
        super()._rollback()  # type: ignore[misc]

    def close_if_health_check_failed(self) -> None:
        """Django calls it before each statement and transaction. What befell one connection, befell all."""
        connection = self.connection
        if not (connection and self.autocommit):
            return
        if connection.opened_at <= troubles.lost_at:
            troubles.abandoned.add(connection.name)
            self.close()
        elif connection.was_ended:
            self.close()

    def chunked_cursor(self) -> Any:
        """Outside a transaction, a pooler sends each fetch to another session than the cursor's."""
        return super().chunked_cursor() if self.in_atomic_block else self.cursor()


def _greet(connection: Watched) -> None:
    cursor = connection.execute(_GREETING)
    cursor.nextset()
    [(read_only, pid)] = cursor.fetchall()
    if read_only:  # The transaction stays open, which makes a pooler drop this session too.
        raise psycopg.OperationalError("the server is read-only")
    connection.pooled = pid != connection.info.backend_pid  # A pooler makes up the one that it announces.
    if abandoned := list(troubles.abandoned):  # The server may not have heard of their end, and hold locks.
        connection.execute(AS_LOGIN)
        connection.execute(_END_ABANDONED, [abandoned, connection.pooled])
        troubles.abandoned.difference_update(abandoned)
    connection.execute(
        "COMMIT" if connection.pooled else f"{_KEEP_ALIVE}; {_KEEP_IDLE}; {_KEEP_PLANS}; COMMIT"
    )


def _connect(conn_params: dict[str, Any], **changed: Any) -> Watched:
    """Tries first the host that answered last, since a dead one would cost its timeout each time."""
    listed = str(conn_params.get("host", ""))
    hosts, ports = listed.split(","), str(conn_params.get("port", "")).split(",")
    ports = ports * len(hosts) if len(ports) == 1 else ports
    if listed in _answered and len(hosts) == len(ports) > 1 and "hostaddr" not in conn_params:
        host, port = _answered[listed]
        places = sorted(zip(hosts, ports, strict=True), key=lambda it: it not in ((host, port), (host, "")))
        changed |= {"host": ",".join(it[0] for it in places), "port": ",".join(it[1] for it in places)}
    connection = Watched.connect(autocommit=True, **(conn_params | changed))
    _answered[listed] = connection.pgconn.host.decode(), connection.pgconn.port.decode()
    return connection
