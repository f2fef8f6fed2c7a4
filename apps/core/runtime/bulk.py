"""Batch writes for the hot paths, where building a model instance per row costs more than the SQL."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from django.db import connections, models

MAX_PARAMETERS = 20_000  # SQLite takes 32,766 in one statement.


def insert(model: type[models.Model], rows: Sequence[dict[str, Any]], on_conflict: str = "") -> None:
    """Inserts rows that all have the same keys. Any other column gets its default, taken once."""
    if not rows:
        return
    connection = connections["default"]
    fields = [field for field in model._meta.concrete_fields if field is not model._meta.auto_field]
    given = [field for field in fields if field.attname in rows[0]]
    others = [field for field in fields if field not in given]
    defaults = [field.get_db_prep_save(field.get_default(), connection) for field in others]
    columns = [_column(field, rows) for field in given]
    values = [value for row in zip(*columns, strict=True) for value in (*row, *defaults)]

    names = ", ".join(f'"{field.column}"' for field in given + others)
    placeholders = f"({', '.join(['%s'] * len(fields))})"
    step = MAX_PARAMETERS // len(fields) * len(fields)
    with connection.cursor() as cursor:
        for start in range(0, len(values), step):
            part = values[start : start + step]
            tuples = ", ".join([placeholders] * (len(part) // len(fields)))
            cursor.execute(
                f"INSERT INTO {model._meta.db_table} ({names}) VALUES {tuples} {on_conflict}", part
            )


def update(model: type[models.Model], rows: Sequence[dict[str, Any]], where: Sequence[str]) -> None:
    """Sets the other keys of each row in the stored row that matches its `where` keys."""
    if not rows:
        return
    fields = [field for field in model._meta.concrete_fields if field.attname in rows[0]]
    changed = [field for field in fields if field.attname not in where]
    keys = [field for field in fields if field.attname in where]
    assignments = ", ".join(f'"{field.column}" = %s' for field in changed)
    condition = " AND ".join(f'"{field.column}" = %s' for field in keys)
    with connections["default"].cursor() as cursor:
        cursor.executemany(
            f"UPDATE {model._meta.db_table} SET {assignments} WHERE {condition}",
            list(zip(*(_column(field, rows) for field in changed + keys), strict=True)),
        )


def _column(field: models.Field, rows: Sequence[dict[str, Any]]) -> list[Any]:
    values = [row[field.attname] for row in rows]
    prepare: Callable[[Any], Any] = partial(field.get_db_prep_save, connection=connections["default"])
    if isinstance(field, models.JSONField):
        return [prepare(value) for value in values]
    if isinstance(field, models.DateTimeField | models.UUIDField | models.ForeignKey):
        return list(map(cache(prepare), values))
    return values
