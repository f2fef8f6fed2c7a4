"""Querysets that are compiled once. On a hot path, building one costs more than running it.

    @rows
    def held_until(now, ids):
        return Delivery.objects.filter(pk__in=ids, hold_until__gt=now).values_list("hold_until")

The function is called once, with placeholders. So whatever changes, the time too, must be an argument, and
the query's shape may depend only on their number. A collection fills an IN, and an empty one matches nothing.
"""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple, TypeVar

from django.db import models
from django.db.models import QuerySet
from django.db.models.base import ModelState
from django.db.models.sql import DeleteQuery, UpdateQuery

from apps.core.runtime.database import statements
from apps.core.runtime.database.statements import Query, Sql

M = TypeVar("M", bound=models.Model)


class Placeholder(models.Expression):
    def __init__(self, number: int) -> None:
        super().__init__(models.Field())
        self.number = number

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, Any]:
        return "%s", [self]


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
        # A kept plan uses a partial index only if the condition is a constant.
        if compiler.connection.vendor == "postgresql":
            marks = ["%s" if isinstance(p, Placeholder) else statements.literal(p) for p in parameters]
            sql = sql.replace("%%", "%%%%") % tuple(marks)
            parameters = [each for each in parameters if isinstance(each, Placeholder)]
        return cls(sql.split("%s"), parameters, compiler)

    def given(self, arguments: Sequence[Any]) -> Sql:
        values = [arguments[each.number] if type(each) is Placeholder else each for each in self.parameters]
        return Sql("%s".join(self.pieces), values)

    def run(self, arguments: Sequence[Any]) -> list[tuple]:
        return statements.run(self.given(arguments))[0]


def _once(build: Callable[..., Any]) -> Callable[[int], Any]:
    built: dict[int, Any] = {}
    return lambda count: built.get(count) or built.setdefault(count, build(*map(Placeholder, range(count))))


class Rows:
    """Call it for its rows, or give `asked` to `statements.ask` with other queries."""

    def __init__(self, build: Callable[..., QuerySet[Any, Any]]) -> None:
        self._compiled = _once(lambda *placeholders: _compile(build(*placeholders)))

    def asked(self, *arguments: Any) -> Query:
        statement, read = self._compiled(len(arguments))
        return Query(statement.given(arguments), read)

    def __call__(self, *arguments: Any) -> list[Any]:
        return statements.ask(self.asked(*arguments))[0]


def rows(build: Callable[..., QuerySet[Any, Any]]) -> Rows:
    """The result is tuples for `values_list`, and otherwise instances, without `select_related`."""
    return Rows(build)


def _compile(queryset: QuerySet[Any, Any]) -> tuple[Statement, Callable[[list[tuple]], list[Any]]]:
    statement = Statement.of(queryset.query)
    columns = [column for column, *_ in statement.compiler.select]
    converters = statement.compiler.get_converters(columns)

    def values(found: list[tuple]) -> list[tuple]:
        if not (converters and found):
            return found
        return list(map(tuple, statement.compiler.apply_converters(found, converters)))

    if queryset.query.values_select or queryset.query.selected:
        return statement, values
    annotations = list(queryset.query.annotation_select)
    names = [column.target.attname for column in columns[: len(columns) - len(annotations)]]
    return statement, lambda found: [
        instance(queryset.model, zip(names + annotations, row, strict=True)) for row in values(found)
    ]


def instance(model: type[M], values: Any) -> M:
    """A stored row, five times as fast as by the constructor. Columns that it is not given are deferred."""
    made = model.__new__(model)
    vars(made).update(values, _state=(state := ModelState()))
    state.adding, state.db = False, "default"
    return made


def new(model: type[M], columns: dict[str, Any]) -> M:
    """Like `model(**columns)`, and as fast as `instance`."""
    constant, changing = _defaults(model)
    if not columns.keys() <= constant.keys():
        return model(**columns)
    made = model.__new__(model)
    vars(made).update(constant, **columns, _state=ModelState())
    vars(made).update([(name, make()) for name, make in changing if name not in columns])
    return made


@cache
def _defaults(model: type[models.Model]) -> tuple[dict[str, Any], list[tuple[str, Callable[[], Any]]]]:
    fields = model._meta.concrete_fields
    changing = {
        each.attname: each.default for each in fields if each.has_default() and callable(each.default)
    }
    constant = {each.attname: None if each.attname in changing else each.get_default() for each in fields}
    return constant, list(changing.items())


def update(build: Callable[..., tuple[QuerySet[Any], dict[str, Any]]]) -> Callable[..., object]:
    """`build` returns the rows, of one table, and their new values."""

    @_once
    def compiled(*placeholders: Placeholder) -> Statement:
        queryset, values = build(*placeholders)
        query: Any = queryset.query.chain(UpdateQuery)
        query.add_update_values(values)
        return Statement.of(query)

    return lambda *arguments: statements.write(compiled(len(arguments)).given(arguments))


def delete(build: Callable[..., QuerySet[Any]]) -> Callable[..., object]:
    """For rows of one table that nothing refers to. No signal is sent."""
    compiled = _once(lambda *placeholders: Statement.of(build(*placeholders).query.chain(DeleteQuery)))
    return lambda *arguments: statements.write(compiled(len(arguments)).given(arguments))
