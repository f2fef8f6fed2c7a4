"""The periodic work that apps declare, done in bounded batches.

A step handles one batch, in a transaction of its own, and returns how many rows it handled. With `BATCH` or
more, it is called again.
"""

import logging
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import wraps
from typing import Any

from django.core.exceptions import EmptyResultSet
from django.db import connection, transaction
from django.db.models import DateTimeField, Exists, OuterRef, QuerySet
from django.db.models.deletion import Collector
from django.db.models.expressions import RawSQL
from django.utils import timezone

from apps.core.runtime import declarations
from apps.core.runtime.background import strides
from apps.core.runtime.database import prepared
from apps.core.runtime.database.dbthread import OUTAGE

logger = logging.getLogger(__name__)

BATCH = strides.BATCH
BEHIND = 1.0  # Seconds of work that make a backlog.

# A row's address spares the look-up by key, and cannot change while the row is locked.
_DELETE = """
WITH gone AS (
    DELETE FROM {table} WHERE ctid = ANY(ARRAY({picked} FOR UPDATE OF {table} SKIP LOCKED))
    RETURNING {place} AS place
)
SELECT count(*), max(place) FROM gone
"""

Step = Callable[[], int]


class Chore:
    def __init__(self, budget: float, declared_as: str = "") -> None:
        self.budget, self.declared_as = budget, declared_as
        self.steps: list[Step] = []  # Beside those that are declared.

    def step(self, step: Step) -> Step:
        self.steps.append(step)
        return step

    def run(
        self, stopping: Callable[[], bool] = lambda: False, behind: Callable[[], None] = lambda: None
    ) -> int:
        """Takes the steps in turns until they are done or the budget is spent. The next run goes on.

        While there is a backlog, it calls `behind` about once a second.
        """
        told_at = time.monotonic()
        deadline = told_at + self.budget
        total = 0
        steps = [*(declarations.listed(self.declared_as) if self.declared_as else ()), *self.steps]
        progress: dict[Step, list[strides.Stride]] = {step: [] for step in steps}
        while steps and time.monotonic() < deadline and not stopping():
            started = time.monotonic()
            handled = [_run(step, progress[step]) for step in steps]
            total += sum(handled)
            steps = [step for step, count in zip(steps, handled, strict=True) if count >= BATCH]
            if steps:
                time.sleep((time.monotonic() - started) / 2)  # Live traffic needs the database too.
                if time.monotonic() > told_at + BEHIND:
                    told_at = time.monotonic()
                    behind()
        return total


def _run(step: Step, progress: list[strides.Stride]) -> int:
    try:
        with strides.turn(progress):
            return step()
    except OUTAGE:
        raise
    except Exception:
        logger.exception("The housekeeping step %s failed", step.__name__)  # The others still run.
        return 0


expiry = Chore(5, "expiry")
purge = Chore(45, "purge")


def ago(seconds: float) -> datetime:
    return timezone.now() - timedelta(seconds=seconds)


def only_if(rows: Callable[[Any], QuerySet[Any]], older_than: float = 0) -> Callable[[Step], Step]:
    """For a step that runs every second and seldom has work. `rows` gives what is overdue at a time.

    That query is compiled once and follows an index, whatever the statistics say.
    """
    first = prepared.rows(lambda moment: rows(moment).values_list("pk")[:1])
    return lambda step: wraps(step)(lambda: step() if first(ago(older_than)) else 0)


def among(rows: QuerySet[Any], ids: list[Any]) -> QuerySet[Any]:
    """The conditions stay, for a row that has changed in the meantime."""
    if connection.vendor == "sqlite":  # It would prefer their index to the ids, and walk every match.
        return rows.model._base_manager.filter(Exists(rows.filter(pk=OuterRef("pk"))), pk__in=ids)
    return rows.filter(pk__in=ids)


def batch_of(rows: QuerySet[Any]) -> QuerySet[Any]:
    return among(rows, list(rows.values_list("pk", flat=True)[:BATCH]))


def delete_batch(rows: QuerySet[Any]) -> int:
    """For a table that grows large, order the rows by the time that an index finds them by.

    Within a chore, each batch then goes on where the last one ended.
    """
    stride = strides.take()
    if stride.done:  # Another query of its step has more to do.
        return 0
    times = [field.name for field in rows.model._meta.fields if isinstance(field, DateTimeField)]
    order = next((str(name) for name in rows.query.order_by[:1] if name in times), "")
    if order and stride.reached is not None:
        rows = rows.filter(**{f"{order}__gte": stride.reached})
    if connection.vendor == "sqlite":  # It picks them first, so that no writer waits for the search.
        return stride.note(*_pick_and_delete(rows, order, stride.size))
    if Collector(rows.db).can_fast_delete(rows):
        return stride.note(*_delete_at_once(rows, order, stride.size))
    with transaction.atomic():
        unclaimed = rows.select_for_update(skip_locked=True, of=["self"])
        return stride.note(*_pick_and_delete(unclaimed, order, BATCH))


def _pick_and_delete(rows: QuerySet[Any], order: str, size: int) -> tuple[int, Any]:
    if not (ids := list(rows.values_list("pk", flat=True)[:size])):
        return 0, None
    last = rows.model._base_manager.filter(pk=ids[-1])
    reached = last.values_list(order, flat=True).first() if order else None
    among(rows, ids).delete()
    return len(ids), reached


def _delete_at_once(rows: QuerySet[Any], order: str, size: int) -> tuple[int, Any]:
    """Rows that another worker has locked are left to it."""
    meta, quote = rows.model._meta, connection.ops.quote_name
    table, place = quote(meta.db_table), quote(meta.get_field(order).column) if order else "NULL"
    addresses = rows.annotate(row_address=RawSQL(f"{table}.ctid", ())).values("row_address")
    try:
        picked, parameters = addresses[:size].query.sql_with_params()
    except EmptyResultSet:
        return 0, None
    return strides.along_index(_DELETE.format(table=table, picked=picked, place=place), parameters)
