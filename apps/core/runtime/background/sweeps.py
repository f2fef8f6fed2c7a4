"""Celery tasks that look for work in the database. They take no arguments, and may run at any time."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from celery import current_app, shared_task
from django.db import transaction

from apps.core.runtime.database import spares
from apps.core.runtime.database.dbthread import OUTAGE
from apps.core.runtime.processes import wakeups

logger = logging.getLogger(__name__)

PROBE = "runtime.probe"
UNPROMPTED = 3.0  # After so long without a task from beat, a worker starts its sweeps by itself.

stopping = threading.Event()
_prompted_at = 0.0


class Sweep(NamedTuple):
    run: Callable[[], None]
    every: float
    when: Callable[[], bool] | None


def sweep(
    name: str, every: float = 1.0, slots: int = 1, when: Callable[[], bool] | None = None
) -> Callable[[Callable[[], object]], Any]:
    """Makes a periodic task that looks for work in the database, in at most `slots` threads of a process.

    With `when`, it is started each second that this finds work. That saves an idle server most of its tasks.
    """
    running = threading.Semaphore(slots)

    def as_task(work: Callable[[], object]) -> Any:
        def run() -> None:
            if stopping.is_set() or not running.acquire(blocking=False):
                return
            try:
                with spares.borrowed():
                    work()
            except OUTAGE as error:
                logger.warning("%s cannot reach the database: %s", name, type(error).__name__)
            finally:
                running.release()

        def prompted() -> None:
            if name == PROBE:
                _note_prompt()
            run()

        return shared_task(name=name, sweep=Sweep(run, every, when))(prompted)

    return as_task


def _all() -> dict[str, Sweep]:
    """Celery has found them in each app's `tasks.py`."""
    return {name: task.sweep for name, task in current_app.tasks.items() if hasattr(task, "sweep")}


def schedule() -> dict[str, dict[str, Any]]:
    """For beat."""
    return {
        name: {"task": name, "schedule": each.every, "options": {"expires": each.every + 10}}
        for name, each in _all().items()
        if not each.when
    }


def start_those_with_work() -> None:
    for name, each in _all().items():
        if each.when and each.when():
            start(name)


def start(name: str) -> None:
    """Has a worker run the sweep after the commit, without waiting for beat."""
    if _is_unprompted():
        transaction.on_commit(lambda: start_here(name))
    else:
        wakeups.wake(name, unheard=lambda: current_app.send_task(name, expires=10, ignore_result=True))


def _note_prompt() -> None:
    global _prompted_at
    _prompted_at = time.monotonic()


def _is_unprompted() -> bool:
    return 0 < _prompted_at < time.monotonic() - UNPROMPTED


def start_here(name: str) -> None:
    threading.Thread(target=_all()[name].run, name=name).start()


def finish() -> None:
    """Waits for those that were started here. Once the process exits, they could use no further thread."""
    stopping.set()
    for thread in threading.enumerate():
        if thread.name in _all():
            thread.join()


def stand_in_for_beat() -> None:
    """Keeps messages moving while Redis or beat is away."""
    _note_prompt()
    started_at: dict[str, float] = {}
    was_unprompted = False
    while not stopping.wait(1):
        if (unprompted := _is_unprompted()) and not was_unprompted:
            logger.warning("No task comes from beat through the broker, so the worker looks for work itself")
        elif was_unprompted and not unprompted:
            logger.info("Tasks come from beat again")
        was_unprompted, now = unprompted, time.monotonic()
        for name, entry in schedule().items() if unprompted else ():
            if now - started_at.setdefault(name, now) >= entry["schedule"]:
                started_at[name] = now
                start_here(name)
