"""Sends several statements to PostgreSQL in one round trip, each parsed and planned only now and then.

It uses libpq's pipeline mode through `psycopg.pq`. psycopg's own pipeline costs more than the trips it saves.
"""

import math
import re
import time
from collections.abc import Generator, Sequence
from functools import lru_cache
from itertools import count
from typing import Any

import orjson
import psycopg
from psycopg import errors
from psycopg.adapt import PyFormat, Transformer
from psycopg.pq import ExecStatus, Format
from psycopg.waiting import Ready, Wait

from apps.core.runtime.database.postgres.watch import UNFIT
from apps.core.runtime.database.statements import Sql, is_many

PLAN_LIFETIME = 5.0  # Seconds. A queue that was empty when a plan was made may be long by now.
MAX_PREPARED = 256
MARK = re.compile(r"NOT IN \(%s\)|IN \(%s\)|%s|%%")
WRITTEN = {"NOT IN (%s)": "<> ALL(${})", "IN (%s)": "= ANY(${})", "%s": "${}"}

# For the same reason, a plan that is kept may only follow indexes, however small the tables are.
_SCANS = ("enable_seqscan", "enable_hashjoin", "enable_mergejoin")
_PLANNING, _PLANNED = (
    ("SELECT " + ", ".join(f"set_config('{name}', {value}, true)" for name in _SCANS)).encode()
    for value in ("'off'", "NULL")
)
_FAILED, _ROWS, _END = ExecStatus.FATAL_ERROR, ExecStatus.TUPLES_OK, ExecStatus.PIPELINE_SYNC


@lru_cache(maxsize=1024)
def _numbered(text: str, many: tuple[bool, ...]) -> bytes:
    numbers = count(1)

    def write(mark: re.Match[str]) -> str:
        if mark[0] == "%%":
            return "%"
        number = next(numbers)
        return WRITTEN[mark[0]].format(number) if many[number - 1] else mark[0].replace("%s", f"${number}")

    return MARK.sub(write, text).encode()


class Pipeline:
    def __init__(self, connection: psycopg.Connection[Any], prepares: bool) -> None:
        """Behind a pooler nothing can be prepared, since the next statement may meet another session."""
        self.connection, self.prepares = connection, prepares
        context = psycopg.Cursor(connection)  # With psycopg's own reader of times, which is in C.
        times = psycopg.adapters.types["timestamptz"].oid
        context.adapters.register_loader(times, psycopg.adapters.get_loader(times, Format.TEXT))  # type: ignore[arg-type]
        self.values = Transformer(context)
        self.names: dict[bytes, bytes] = {}
        self.serial = count()
        self.planned: set[bytes] = set()
        self.planned_at = -math.inf

    def run(self, statements: Sequence[Sql]) -> list[list[tuple]]:
        """Each one's rows. Unless a transaction is open, they are one of their own."""
        commands = [self._command(*statement) for statement in statements]
        with self.connection.lock:
            try:
                purposes = self._send(commands)
                results = self.connection.wait(self._receive())
                self.connection.pgconn.exit_pipeline_mode()
            except BaseException:
                self.connection.close()  # Answers may be outstanding.
                raise
        rows = []
        for purpose, result in zip([*purposes, None], results, strict=False):  # The commit can fail too.
            if result.status == _FAILED:
                self.planned.clear()
                raise errors.error_from_result(result)
            if purpose is True:
                rows.append(self._rows(result))
            elif purpose:
                self.names[purpose[0]] = purpose[1]
        return rows

    def _command(self, text: str, parameters: Sequence[Any]) -> tuple[bytes, list[Any]]:
        many = tuple(map(is_many, parameters))
        values = [
            self._array(each) if is_list else self._value(each)
            for each, is_list in zip(parameters, many, strict=True)
        ]
        return _numbered(text, many), values

    def _value(self, value: Any) -> Any:
        """As text of no stated type, so that the statement decides that. Bytes are such text already."""
        if value is None or type(value) is bytes:
            return value
        dumped = self.values.get_dumper(value, PyFormat.TEXT).dump(value)
        return None if dumped is None else bytes(dumped)

    def _array(self, items: Any) -> bytes:
        """Without escapes, JSON writes an array's items as PostgreSQL does, and far faster than psycopg."""
        written = orjson.dumps(items := list(items))
        return self._value(items) if b"\\" in written else b"{%b}" % written[1:-1]

    def _send(self, commands: list[tuple[bytes, list[Any]]]) -> list[Any]:
        """What each result will be: True for a statement's, a text and its name if prepared, or None."""
        libpq = self.connection.pgconn
        purposes: list[Any] = []

        def send_own(text: bytes) -> None:
            libpq.send_query_params(text, None)
            purposes.append(None)

        libpq.enter_pipeline_mode()
        if self.prepares and time.monotonic() > self.planned_at + PLAN_LIFETIME:
            self.planned, self.planned_at = set(), time.monotonic()
            send_own(b"DISCARD PLANS")
        new: dict[bytes, bytes] = {}
        for text, values in commands:
            name = self.names.get(text) or new.get(text)
            if not name and self.prepares and len(self.names) < MAX_PREPARED:
                name = new[text] = b"vae_%d" % next(self.serial)
                libpq.send_prepare(name, text)
                purposes.append((text, name))
            if plans := name and text not in self.planned and text not in (b"BEGIN", b"COMMIT"):
                self.planned.add(text)
                send_own(_PLANNING)
            if name:
                libpq.send_query_prepared(name, values)
            else:
                libpq.send_query_params(text, values)
            purposes.append(True)
            if plans:
                send_own(_PLANNED)
        libpq.pipeline_sync()
        return purposes

    def _receive(self) -> Generator[Wait, Ready | int, list[Any]]:
        """For `Connection.wait`, which sends in what the socket is ready for, or nothing."""
        libpq = self.connection.pgconn
        results: list[Any] = []
        try:
            while libpq.flush():
                if (yield Wait.RW) & Ready.R:
                    libpq.consume_input()
            while True:
                while libpq.is_busy():
                    if (yield Wait.R):
                        libpq.consume_input()
                if (result := libpq.get_result()) is None:
                    if libpq.status != psycopg.pq.ConnStatus.OK:
                        raise psycopg.OperationalError("the connection is lost")
                elif result.status == _END:
                    return results
                else:
                    results.append(result)
                    if result.status == _FAILED and isinstance(
                        error := errors.error_from_result(result), UNFIT
                    ):
                        raise error
        except psycopg.OperationalError as error:  # The server's last words say more.
            raise next((errors.error_from_result(r) for r in results if r.status == _FAILED), error) from None

    def _rows(self, result: Any) -> list[tuple]:
        if result.status != _ROWS or not result.ntuples:
            return []
        self.values.set_pgresult(result)
        return self.values.load_rows(0, result.ntuples, tuple)
