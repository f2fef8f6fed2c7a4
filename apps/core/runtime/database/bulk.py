"""Writes for the hot paths, where building a model instance or a query costs more than the SQL.

PostgreSQL gets a batch as one JSON value, since psycopg spends microseconds on each parameter.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import itemgetter
from typing import Any

import orjson
from django.db import connections, models

from apps.core.runtime.database import statements
from apps.core.runtime.database.statements import Sql

MAX_PARAMETERS = 20_000  # SQLite takes 32,766 in one statement.
ALWAYS = Sql("TRUE", ())
Row = dict[str, Any]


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


def insert(
    model: type[models.Model],
    rows: Sequence[Row],
    on_conflict: str = "",
    returning: str = "",
    provided: Sql = ALWAYS,
    later: bool = False,
) -> list[tuple]:
    """Inserts rows that all have the same keys, in order. Any other column gets its default, taken once.

    Unless the condition `provided` holds, it inserts none. With `later`, what it returns may be empty until
    the commit.
    """
    if not rows:
        return []
    connection = connections["default"]
    given, others = _fields(model, tuple(rows[0]))
    end = f"{on_conflict} RETURNING {returning}" if returning else on_conflict
    if connection.vendor == "postgresql":
        text, changing = _insert_from_json(model, tuple(rows[0]))
        values = [*_defaults(changing), orjson.dumps(rows)]
        statement = Sql(f"{text} WHERE {provided.text} {end}", [*values, *provided.parameters])
        if returning:
            return statements.write_returning(statement) if later else statements.run(statement)[0]
        statements.write(statement)
        return []
    if (
        provided is not ALWAYS
        and not statements.run(provided._replace(text=f"SELECT 1 WHERE {provided.text}"))[0]
    ):
        return []
    into = f"INSERT INTO {model._meta.db_table} ({_names(given + others)})"
    defaults, width = _defaults(others), len(given + others)
    values = [value for row in _prepared(given, rows) for value in (*row, *defaults)]
    step, returned = MAX_PARAMETERS // width * width, []
    with connection.cursor() as cursor:
        for start in range(0, len(values), step):
            part = values[start : start + step]
            tuples = ", ".join([f"({', '.join(['%s'] * width)})"] * (len(part) // width))
            cursor.execute(f"{into} VALUES {tuples} {end}", part)
            returned += cursor.fetchall()
    return returned


def _defaults(fields: list[Any]) -> list[Any]:
    return [field.get_db_prep_save(field.get_default(), connections["default"]) for field in fields]


@cache
def _insert_from_json(model: type[models.Model], keys: tuple[str, ...]) -> tuple[str, list[Any]]:
    """With the fields whose defaults are its first parameters."""
    given, others = _fields(model, keys)
    made = [field for field in others if field.has_default() and callable(field.default)]
    changing = [field for field in made if field.default not in (dict, list)]
    marks = [
        "%s" if field in changing else statements.literal(default)
        for field, default in zip(others, _defaults(others), strict=True)
    ]
    into = f"INSERT INTO {model._meta.db_table} ({_names(given + others)})"
    return f"{into} SELECT {', '.join([_names(given), *marks])} FROM {_as_table(model)}", changing


def insert_one_returning(instance: models.Model, provided: Sql | None, returning: str) -> list[tuple]:
    """Like `save`, for a new row of one table, if the condition holds. A value may be `Sql`.

    `returning` begins with the id.
    """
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
        values.append(orjson.dumps([row]))
    condition, more = provided or ALWAYS
    [stored] = statements.run(Sql(f"{statement} WHERE {condition} RETURNING {returning}", [*values, *more]))
    for pk, *_ in stored:
        instance.pk = pk
        instance._state.adding, instance._state.db = False, "default"
    return stored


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
    if connection.vendor == "postgresql":
        statement = f"UPDATE {table} SET {assignments} FROM {_as_table(model)} WHERE {condition}"
        statements.write(Sql(statement, [orjson.dumps(rows)]))
        return
    with connection.cursor() as cursor:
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
