"""Rows that a worker brings in line with the outside world, again and again until nothing is left to do.

One process at a time holds a row. Its lease lasts as long as its heartbeat, so work may take any time.
"""

import logging
import secrets
import threading
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, TypeVar

from django.db import models
from django.db.models import Case, F, Q, QuerySet, Value, When
from django.utils import timezone

from apps.core.runtime.background import rotation, sweeps
from apps.core.runtime.database import prepared
from apps.core.runtime.database.dbthread import OUTAGE
from apps.core.runtime.processes import heartbeats

logger = logging.getLogger(__name__)

AFTER_A_BUG = 30.0


class Errand(models.Model):
    due_at = models.DateTimeField(null=True, db_index=True, help_text="When a worker next looks at it.")
    leased_by = models.TextField(blank=True)

    class Meta:
        abstract = True


E = TypeVar("E", bound=Errand)


def new_secret() -> str:
    """For a callback URI that only the other system knows."""
    return secrets.token_urlsafe(24)


def after(seconds: float) -> datetime:
    return timezone.now() + timedelta(seconds=seconds)


def mark_due(rows: QuerySet[Any]) -> None:
    """Makes them due. One that a worker holds now is looked at again afterwards."""
    if rows.update(due_at=timezone.now()):
        sweeps.start(rows.model._meta.label_lower)


def errand(model: type[E], slots: int) -> Callable[[Callable[[E], datetime | None]], Any]:
    """Makes the task that does a due row's work. That returns when the row is due again, if ever.

    Clients take turns. One may fill all `slots`, so there is a further slot for the others.
    """
    rows = model._default_manager
    name = model._meta.label_lower
    client = rotation.client_of(model)
    ours: dict[Any, int] = {}  # The rows in work, with their clients.
    turns = rotation.Rotation(slots)
    claiming = threading.Lock()  # Guards `ours` and `turns`.
    first_due = prepared.rows(lambda now: rows.filter(due_at__lte=now).values_list("due_at")[:1])

    def claim_first(passed: set[int]) -> E | None:
        """Leases the row that has been due longest, among those of other clients than `passed`."""
        holder = heartbeats.process_name()
        others = heartbeats.alive().exclude(process=holder).values("process")
        due: QuerySet[Any] = rows.filter(~Q(leased_by__in=others), due_at__lte=timezone.now()).exclude(
            pk__in=set(ours)
        )
        due = due.annotate(turn_of=client or Value(0)).exclude(turn_of__in=passed)
        for pk, last_holder, client_id in due.order_by("due_at").values_list("pk", "leased_by", "turn_of")[
            :10
        ]:
            if rows.filter(pk=pk, leased_by=last_holder, due_at__lte=timezone.now()).update(leased_by=holder):
                row = rows.get(pk=pk)
                ours[pk] = client_id
                turns.note(client_id)
                return row
        return None

    def claim() -> E | None:
        with claiming:
            return turns.next(list(ours.values()), claim_first) if client else claim_first(set())

    def attend(row: E, work: Callable[[E], datetime | None]) -> None:
        claimed_due = row.due_at
        try:
            due_at = work(row)
        except OUTAGE:
            raise
        except Exception:
            logger.exception("Work on %s %s failed", name, row.pk)
            due_at = after(AFTER_A_BUG)
        next_due = Case(
            When(due_at=claimed_due, then=Value(due_at, models.DateTimeField())), default=F("due_at")
        )
        rows.filter(pk=row.pk, leased_by=heartbeats.process_name()).update(leased_by="", due_at=next_due)

    def register(work: Callable[[E], datetime | None]) -> Any:
        @sweeps.sweep(name, slots=slots + bool(client), when=lambda: bool(first_due(timezone.now())))
        def run() -> None:
            while not sweeps.stopping.is_set() and (row := claim()):
                pk = row.pk  # Work that deletes the row clears it.
                try:
                    sweeps.start(name)  # Another slot takes the next one meanwhile.
                    attend(row, work)
                finally:
                    with claiming:
                        del ours[pk]

        return run

    return register
