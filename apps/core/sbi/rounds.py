"""Work that a worker does each second for the resources of one kind, while there are any."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from django.db import transaction

from apps.core.runtime.background import sweeps
from apps.core.runtime.database import prepared
from apps.core.sbi.models import Resource, live

R = TypeVar("R", bound=Resource)
AT_ONCE = 200


def each_second(model: type[R], work: Callable[[list[R]], object]) -> Any:
    """Makes the task. `work` gets the live resources in batches, each locked in a transaction of its own.

    It is for rules that depend on time, presence or many positions, which no single event announces.
    """
    name = model._meta.label_lower
    unended = Resource.objects.filter(kind=name, ended_at=None)
    any_lives = prepared.rows(lambda: unended.values_list("kind")[:1])

    @sweeps.sweep(f"{name}.each_second", when=lambda: bool(any_lives()))
    def run() -> None:
        ids = list(unended.order_by("pk").values_list("pk", flat=True))
        for start in range(0, len(ids), AT_ONCE):
            began = time.monotonic()
            with transaction.atomic():
                # A resource that a request holds has its turn a second later.
                batch: Any = model._default_manager.filter(live(), pk__in=ids[start : start + AT_ONCE])
                work(list(batch.select_for_update(skip_locked=True).order_by("pk")))
            if start + AT_ONCE < len(ids) and sweeps.stopping.wait(time.monotonic() - began):
                return  # The wait leaves the outbox half of the worker's time.

    return run
