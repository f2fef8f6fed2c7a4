"""The periodic work that apps declare, done in bounded batches.

A step handles at most `BATCH` rows, in a transaction of its own, and returns how many it handled.
"""

import logging
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from django.db import connection
from django.db.models import Exists, OuterRef, QuerySet
from django.utils import timezone

from apps.core.runtime import declarations
from apps.core.runtime.database.dbthread import OUTAGE

logger = logging.getLogger(__name__)

BATCH = 500

Step = Callable[[], int]


class Chore:
    def __init__(self, budget: float, declared_as: str = "") -> None:
        self.budget, self.declared_as = budget, declared_as
        self.steps: list[Step] = []  # Beside those that are declared.

    def step(self, step: Step) -> Step:
        self.steps.append(step)
        return step

    def run(self, stopping: Callable[[], bool] = lambda: False) -> int:
        """Takes the steps in turns until they are done or the budget is spent. The next run goes on."""
        deadline = time.monotonic() + self.budget
        total = 0
        steps = [*(declarations.listed(self.declared_as) if self.declared_as else ()), *self.steps]
        while steps and time.monotonic() < deadline and not stopping():
            started = time.monotonic()
            handled = [_run(step) for step in steps]
            total += sum(handled)
            steps = [step for step, count in zip(steps, handled, strict=True) if count >= BATCH]
            if steps:
                time.sleep((time.monotonic() - started) / 2)  # Live traffic needs the database too.
        return total


def _run(step: Step) -> int:
    try:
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


def _first_ids(rows: QuerySet[Any]) -> list[Any]:
    return list(rows.values_list("pk", flat=True)[:BATCH])


def _among(rows: QuerySet[Any], ids: list[Any]) -> QuerySet[Any]:
    """The conditions stay, for a row that has changed in the meantime."""
    if connection.vendor == "sqlite":  # It would prefer their index to the ids, and walk every match.
        return rows.model._base_manager.filter(Exists(rows.filter(pk=OuterRef("pk"))), pk__in=ids)
    return rows.filter(pk__in=ids)


def batch_of(rows: QuerySet[Any]) -> QuerySet[Any]:
    return _among(rows, _first_ids(rows))


def delete_batch(rows: QuerySet[Any]) -> int:
    if ids := _first_ids(rows):
        _among(rows, ids).delete()
    return len(ids)
