"""Writes for the hot paths, where building a model instance or a query costs more than the SQL.

PostgreSQL gets a batch as one JSON value, since psycopg spends microseconds on each parameter.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import orjson
import psycopg
from django.db import connections, models

MAX_PARAMETERS = 20_000  # SQLite takes 32,766 in one statement.
Row = dict[str, Any]


class Sql(NamedTuple):
    text: str
    parameters: Sequence[Any]


@cache
def _fields(model: type[models.Model], keys: tuple[str, ...]) -> tuple[list[Any], list[Any]]:
    """Those that the keys name, and the others."""
    fields = [
        field
        for field in model._meta.concrete_fields
        if not isinstance(field, models.AutoField) or "id" in keys
    ]
    return [f for f in fields if f.attname in keys], [f for f in fields if f.attname not in keys]


def _names(fields: list[Any]) -> str:
    return ", ".join(f'"{field.column}"' for field in fields)


def _as_table(model: type[models.Model]) -> str:
    return f"json_populate_recordset(NULL::{model._meta.db_table}, %s) AS batch"


@contextmanager
def _planning_once() -> Iterator[Any]:
    """A cursor whose statements PostgreSQL prepares. Django's own has each one parsed and planned anew.

    For inserts only: a query's plan, once made for an empty queue, would stay when the queue is long.
    Not behind a pooler, where the next statement may meet another session.
    """
    connection = connections["default"]
    with connection.cursor() as cursor:
        if connection.vendor != "postgresql":
            yield cursor
            return
        driver = connection.connection
        cursor.cursor, driver.prepare_threshold = psycopg.Cursor(driver), None if driver.pooled else 2
        try:
            yield cursor
        finally:
            driver.prepare_threshold = None


def insert(model: type[models.Model], rows: Sequence[Row], on_conflict: str = "") -> None:
    """Inserts rows that all have the same keys, in order. Any other column gets its default, taken once."""
    if not rows:
        return
    connection = connections["default"]
    given, others = _fields(model, tuple(rows[0]))
    defaults = [field.get_db_prep_save(field.get_default(), connection) for field in others]
    into = f"INSERT INTO {model._meta.db_table} ({_names(given + others)})"
    with _planning_once() as cursor:
        if connection.vendor == "postgresql":
            select = f"SELECT {_names(given)}{', %s' * len(others)} FROM {_as_table(model)}"
            cursor.execute(f"{into} {select} {on_conflict}", [*defaults, orjson.dumps(rows).decode()])
            return
        values = [value for row in _prepared(given, rows) for value in (*row, *defaults)]
        width = len(given + others)
        step = MAX_PARAMETERS // width * width
        for start in range(0, len(values), step):
            part = values[start : start + step]
            tuples = ", ".join([f"({', '.join(['%s'] * width)})"] * (len(part) // width))
            cursor.execute(f"{into} VALUES {tuples} {on_conflict}", part)


def insert_one(instance: models.Model, provided: Sql | None = None) -> bool:
    """Like `save`, for a new row of one table, if the condition holds. A value may be `Sql`."""
    connection, model = connections["default"], type(instance)
    fields, as_json = _fields(model, ())[1], connection.vendor == "postgresql"
    marks, row = [], {}
    values: list[Any] = []
    for field in fields:
        value = getattr(instance, field.attname)
        if isinstance(value, Sql):
            marks.append(f"({value.text})")
            values += value.parameters
        elif value is None:
            marks.append("NULL")
        elif as_json:
            marks.append(f'batch."{field.column}"')
            row[field.column] = value
        else:
            marks.append("%s")
            values.append(field.get_db_prep_save(value, connection))
    statement = f"INSERT INTO {model._meta.db_table} ({_names(fields)}) SELECT {', '.join(marks)}"
    if as_json:
        statement += f" FROM {_as_table(model)}"
        values.append(orjson.dumps([row]).decode())
    condition, more = provided or ("TRUE", ())
    with _planning_once() as cursor:
        cursor.execute(f"{statement} WHERE {condition} RETURNING id", [*values, *more])
        for (pk,) in cursor.fetchall():
            instance.pk = pk
            instance._state.adding, instance._state.db = False, "default"
    return instance.pk is not None


def update(model: type[models.Model], rows: Sequence[Row], where: Sequence[str]) -> None:
    """Sets the other keys of each row in the stored row that matches its `where` keys. The last row wins."""
    if not rows:
        return
    connection, table = connections["default"], model._meta.db_table
    rows = list({itemgetter(*where)(row): row for row in rows}.values())
    fields, _ = _fields(model, tuple(rows[0]))
    changed, keys = (
        [field for field in fields if (field.attname in where) == is_key] for is_key in (False, True)
    )
    value = 'batch."{0}"' if connection.vendor == "postgresql" else "%s"
    assignments = ", ".join(f'"{{0}}" = {value}'.format(field.column) for field in changed)
    condition = " AND ".join(f'{table}."{{0}}" = {value}'.format(field.column) for field in keys)
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            statement = f"UPDATE {table} SET {assignments} FROM {_as_table(model)} WHERE {condition}"
            cursor.execute(statement, [orjson.dumps(rows).decode()])
        else:
            cursor.executemany(
                f"UPDATE {table} SET {assignments} WHERE {condition}", _prepared(changed + keys, rows)
            )


def _prepared(fields: list[Any], rows: Sequence[Row]) -> list[tuple]:
    return list(zip(*(_column(field, rows) for field in fields), strict=True))


def _column(field: models.Field, rows: Sequence[Row]) -> list[Any]:
    values = [row[field.attname] for row in rows]
    prepare: Callable[[Any], Any] = partial(field.get_db_prep_save, connection=connections["default"])
    if isinstance(field, models.JSONField):
        return [prepare(value) for value in values]
    if isinstance(field, models.DateTimeField | models.UUIDField | models.ForeignKey):
        return list(map(cache(prepare), values))
    return values
