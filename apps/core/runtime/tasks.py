import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from celery import current_app, shared_task, signals
from django.conf import settings
from django.db import transaction

from apps.core.runtime import heartbeats, housekeeping, spares, wakeups
from apps.core.runtime.dbthread import OUTAGE
from apps.core.runtime.models import Purge

logger = logging.getLogger(__name__)

UNPROMPTED = 3.0  # After so long without a task from beat, a worker starts its sweeps by itself.

stopping = threading.Event()
_prompted_at = 0.0
_sweeps: dict[str, Callable[[], None]] = {}
_probes: dict[str, Callable[[], bool]] = {}


def _is_unprompted() -> bool:
    return 0 < _prompted_at < time.monotonic() - UNPROMPTED


def _start_here(name: str) -> None:
    threading.Thread(target=_sweeps[name], name=name).start()


def _stand_in_for_beat() -> None:
    """Keeps messages moving while Redis or beat is away."""
    started_at: dict[str, float] = {}
    was_unprompted = False
    while not stopping.wait(1):
        if (unprompted := _is_unprompted()) and not was_unprompted:
            logger.warning("No task comes from beat through the broker, so the worker looks for work itself")
        elif was_unprompted and not unprompted:
            logger.info("Tasks come from beat again")
        was_unprompted, now = unprompted, time.monotonic()
        for name, entry in settings.CELERY_BEAT_SCHEDULE.items():
            if unprompted and now - started_at.setdefault(name, now) >= entry["schedule"]:
                started_at[name] = now
                _start_here(name)


def start(name: str) -> None:
    """Has a worker run the sweep after the commit, without waiting for beat."""
    if _is_unprompted():
        transaction.on_commit(lambda: _start_here(name))
    else:
        wakeups.wake(name, unheard=lambda: current_app.send_task(name, expires=10, ignore_result=True))


def sweep(
    name: str, every: float = 1.0, slots: int = 1, when: Callable[[], bool] | None = None
) -> Callable[[Callable[[], object]], Any]:
    """Makes a periodic task that looks for work in the database, in at most `slots` threads of a process.

    With `when`, it is started each second that this finds work. That saves an idle server most of its tasks.
    """
    running = threading.Semaphore(slots)
    if when:
        _probes[name] = when
    else:
        settings.CELERY_BEAT_SCHEDULE[name] = {
            "task": name,
            "schedule": every,
            "options": {"expires": every + 10},
        }

    def register(work: Callable[[], object]) -> Any:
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
            global _prompted_at
            if name == "runtime.probe":
                _prompted_at = time.monotonic()
            run()

        _sweeps[name] = run
        return shared_task(name=name)(prompted)

    return register


@sweep("runtime.probe")
def probe() -> None:
    for name, has_work in _probes.items():
        if has_work():
            start(name)


@sweep("runtime.expire")
def expire() -> None:
    housekeeping.expiry.run(stopping.is_set)


@sweep("runtime.purge", every=settings.VAE_PURGE_INTERVAL)
def purge() -> None:
    started = time.monotonic()
    count = housekeeping.purge.run(stopping.is_set)
    Purge.objects.create(seconds=round(time.monotonic() - started, 2), removed=count)
    if count:
        logger.info("Purged %d old records", count)


@signals.worker_ready.connect
def worker_started(**_: Any) -> None:
    global _prompted_at
    _prompted_at = time.monotonic()
    heartbeats.beat_in_background("worker")
    threading.Thread(target=_stand_in_for_beat, name="stand-in", daemon=True).start()


@signals.beat_init.connect
def beat_started(**_: Any) -> None:
    heartbeats.beat_in_background("beat")


@signals.worker_shutting_down.connect
def worker_stopping(**_: Any) -> None:
    stopping.set()
