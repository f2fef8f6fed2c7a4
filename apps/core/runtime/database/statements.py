"""Runs the hot paths' SQL, with as few round trips as the caller allows.

A collection as a parameter fills an `IN (%s)` or a `NOT IN (%s)`, and may be empty.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple
from uuid import UUID

from django.db import connections, transaction


class Sql(NamedTuple):
    text: str
    parameters: Sequence[Any]


class Awaited(Sql):
    """A write whose rows are wanted only after the commit. See `write_returning`."""

    rows: list[tuple]


class Query(NamedTuple):
    sql: Sql
    read: Callable[[list[tuple]], Any] = list  # Makes the result of its rows.


@cache
def _holds_many(kind: type) -> bool:
    return issubclass(kind, Collection) and not issubclass(kind, str | bytes | memoryview)


def is_many(value: object) -> bool:
    return _holds_many(type(value))  # type: ignore[arg-type]


def literal(value: Any) -> str:
    """A constant, as part of a statement's text on PostgreSQL."""
    operations: Any = connections["default"].ops
    return operations.compose_sql("%s", [value]).replace("%", "%%")


def adapted(value: Any, connection: Any) -> Any:
    if connection.vendor == "sqlite":
        if isinstance(value, datetime):
            return connection.ops.adapt_datetimefield_value(value)
        if isinstance(value, UUID):
            return value.hex
    return value


def run(*statements: Sql) -> list[list[tuple]]:
    """Each one's rows. They run in order, and each sees what has been committed by its own start."""
    connection: Any = connections["default"]
    if connection.vendor != "postgresql":
        # `execute` gives the driver's own cursor, and with RETURNING a full disk shows only in the fetch.
        with connection.cursor() as cursor, connection.wrap_database_errors:
            return [cursor.execute(*_spelt_out(each, connection)).fetchall() for each in statements]
    _note(connection, statements)
    return connection.run(statements)


def ask(*queries: Query) -> list[Any]:
    found = run(*[query.sql for query in queries])
    return [query.read(rows) for query, rows in zip(queries, found, strict=True)]


def write(*statements: Sql) -> None:
    connection: Any = connections["default"]
    if getattr(connection, "defers", False):
        _note(connection, statements)
        connection.deferred = [*connection.deferred, *statements]
    else:
        run(*statements)


def write_returning(statement: Sql) -> list[tuple]:
    """Like `write`. The list has the statement's rows once that has run, at the latest after the commit."""
    if not getattr(connections["default"], "defers", False):
        return run(statement)[0]
    awaited = Awaited(*statement)
    awaited.rows = []
    write(awaited)
    return awaited.rows


def both(first: Sql, second: Sql) -> Sql:
    """Of two conditions."""
    return Sql(f"{first.text} AND {second.text}", [*first.parameters, *second.parameters])


@contextmanager
def together() -> Iterator[None]:
    """A transaction whose writes travel with its next query or its commit, where their errors then arise.

    So the locks that a write takes are not yet held when it returns.
    """
    connection: Any = connections["default"]
    with transaction.atomic(savepoint=False):
        before, connection.defers = getattr(connection, "defers", False), connection.vendor == "postgresql"
        try:
            yield
        finally:
            connection.defers = before


def _note(connection: Any, statements: Sequence[Sql]) -> None:
    """What Django's cursor would do."""
    connection.validate_no_broken_transaction()
    if connection.queries_logged:
        connection.queries_log.extend({"sql": each.text, "time": "0.000"} for each in statements)


def _spelt_out(statement: Sql, connection: Any) -> Sql:
    text, parameters = statement
    if not any(map(is_many, parameters)):
        return Sql(text, [adapted(each, connection) for each in parameters])
    lists = [each if is_many(each) else [each] for each in parameters]
    text = text.replace("%%", "%%%%") % tuple(", ".join(["%s"] * len(each)) for each in lists)
    return Sql(text, [adapted(value, connection) for each in lists for value in each])
