"""Querysets that are compiled once. On a hot path, building one costs more than running it.

    @rows
    def held_until(now, ids):
        return Delivery.objects.filter(pk__in=ids, hold_until__gt=now).values_list("hold_until")

The function is called once, with placeholders. So whatever changes, the time too, must be an argument, and
the query's shape may depend only on their number. A collection fills an IN, and an empty one matches nothing.
"""

from collections.abc import Callable, Collection, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from django.db import connections, models
from django.db.models import QuerySet
from django.db.models.sql import DeleteQuery, UpdateQuery


class Placeholder(models.Expression):
    def __init__(self, number: int) -> None:
        super().__init__(models.Field())
        self.number = number

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, Any]:
        return "%s", [self]


def adapted(value: Any, connection: Any) -> Any:
    if connection.vendor == "sqlite":
        if isinstance(value, datetime):
            return connection.ops.adapt_datetimefield_value(value)
        if isinstance(value, UUID):
            return value.hex
    return value


class Statement(NamedTuple):
    pieces: list[str]  # Around its parameters.
    parameters: Sequence[Any]
    compiler: Any

    @classmethod
    def of(cls, query: Any) -> "Statement":
        compiler = query.get_compiler("default")
        sql, parameters = compiler.as_sql()
        if any(isinstance(parameter, datetime) for parameter in parameters):
            raise TypeError("A time must be an argument, or every call would use the first call's.")
        return cls(sql.split("%s"), parameters, compiler)

    def run(self, arguments: Sequence[Any]) -> list[tuple]:
        connection = connections["default"]
        sql, values = [self.pieces[0]], []
        for parameter, piece in zip(self.parameters, self.pieces[1:], strict=True):
            value = arguments[parameter.number] if isinstance(parameter, Placeholder) else parameter
            many = value if isinstance(value, Collection) and not isinstance(value, str) else [value]
            values += [adapted(each, connection) for each in many]
            sql += [", ".join(["%s"] * len(many)) or "NULL", piece]
        with connection.cursor() as cursor:
            cursor.execute("".join(sql), values)
            return cursor.fetchall() if self.compiler.select else []


def _once(build: Callable[..., Any]) -> Callable[[int], Any]:
    built: dict[int, Any] = {}
    return lambda count: built.get(count) or built.setdefault(count, build(*map(Placeholder, range(count))))


def rows(build: Callable[..., QuerySet[Any, Any]]) -> Callable[..., list[Any]]:
    """The result is tuples for `values_list`, and otherwise instances, without `select_related`."""

    @_once
    def compiled(*placeholders: Placeholder) -> tuple[Statement, Any, Callable[[Any], Any]]:
        queryset = build(*placeholders)
        statement = Statement.of(queryset.query)
        columns = [column for column, *_ in statement.compiler.select]
        converters = statement.compiler.get_converters(columns)
        if queryset.query.values_select or queryset.query.selected:
            return statement, converters, tuple
        annotations = list(queryset.query.annotation_select)
        names = [column.target.attname for column in columns[: len(columns) - len(annotations)]]

        def instance(row: Any) -> models.Model:
            made = queryset.model.from_db("default", names, row[: len(names)])
            vars(made).update(zip(annotations, row[len(names) :], strict=True))
            return made

        return statement, converters, instance

    def run(*arguments: Any) -> list[Any]:
        statement, converters, make = compiled(len(arguments))
        return list(map(make, statement.compiler.apply_converters(statement.run(arguments), converters)))

    return run


def update(build: Callable[..., tuple[QuerySet[Any], dict[str, Any]]]) -> Callable[..., object]:
    """`build` returns the rows, of one table, and their new values."""

    @_once
    def compiled(*placeholders: Placeholder) -> Statement:
        queryset, values = build(*placeholders)
        query: Any = queryset.query.chain(UpdateQuery)
        query.add_update_values(values)
        return Statement.of(query)

    return lambda *arguments: compiled(len(arguments)).run(arguments)


def delete(build: Callable[..., QuerySet[Any]]) -> Callable[..., object]:
    """For rows of one table that nothing refers to. No signal is sent."""
    compiled = _once(lambda *placeholders: Statement.of(build(*placeholders).query.chain(DeleteQuery)))
    return lambda *arguments: compiled(len(arguments)).run(arguments)
