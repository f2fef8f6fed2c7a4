"""Finds what a migration does that a running release would stumble over."""

import re

from django.db import migrations
from django.db.migrations.loader import MigrationLoader
from django.db.migrations.state import ProjectState
from django.test import override_settings

from tests.releases.recordings import read
from tests.releases.surface import PACKAGES

CHANGING_SQL = re.compile(r"\bDROP\s+TABLE\b|\bALTER\s+TABLE\b[^;]*\b(DROP|RENAME|ALTER)\b", re.IGNORECASE)


def since(release):
    """The models as the release has them, and our later migrations in their order."""
    with override_settings(MIGRATION_MODULES={}):  # The tests' own database is made without them.
        graph = MigrationLoader(None).graph
    released, state, later = read(release, "release")["migrations"], ProjectState(), []
    for key in dict.fromkeys(key for leaf in graph.leaf_nodes() for key in graph.forwards_plan(leaf)):
        module = type(graph.nodes[key]).__module__
        if f"{module.replace('.', '/')}.py" in released:
            graph.nodes[key].mutate_state(state, preserve=False)
        elif module.startswith(PACKAGES):
            later.append(graph.nodes[key])
    return state, later


def faults(state, later):
    """One sentence for each. Tables that the release lacks may change freely."""
    released, state, found = _tables(state), state.clone(), {}
    for migration in later:
        for operation in migration.operations:
            for fault in _faults_of(operation, migration.app_label, state.clone(), released):
                found.setdefault(fault, f"{migration}: {fault}")
            operation.state_forwards(migration.app_label, state)
    return list(found.values())


def _faults_of(operation, app_label, state, released):
    if isinstance(operation, migrations.SeparateDatabaseAndState):
        for each in operation.database_operations:
            yield from _faults_of(each, app_label, state, released)
        return
    if isinstance(operation, migrations.RunSQL) and (match := CHANGING_SQL.search(_text(operation.sql))):
        yield f"its SQL has {match[0]}"
    operation.state_forwards(app_label, state)
    yield from _differences(released, _tables(state))


def _text(sql):
    return sql if isinstance(sql, str) else ";".join(map(_text, filter(_is_sql, sql)))


def _is_sql(part):
    return isinstance(part, str | list | tuple)


def _differences(released, present):
    for table, old in released.items():
        if (new := present.get(table)) is None:
            yield f"{table} is removed or renamed"
            continue
        for column in old:
            if column not in new:
                yield f"{table}.{column} is removed or renamed"
            elif new[column] != old[column]:
                yield f"{table}.{column} is altered"
        for column, (kind, options) in new.items():
            is_optional = options.get("null") or "db_default" in options or kind.endswith("ManyToManyField")
            if column not in old and not is_optional:
                yield f"{table}.{column} is new, and needs null=True or a db_default"


def _tables(state):
    return {
        model.options.get("db_table") or "_".join(key): {
            field.db_column or name: _definition(field) for name, field in model.fields.items()
        }
        for key, model in state.models.items()
        if not model.options.get("proxy")
    }


def _definition(field):
    """The field without what only Python sees, such as its choices and its `default`."""
    _, kind, _, options = field.deconstruct()
    unseen = (*field.non_db_attrs, "default", "auto_now", "auto_now_add")
    return kind, {name: value for name, value in options.items() if name not in unseen}
