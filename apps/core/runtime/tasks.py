import logging
import threading
from collections.abc import Callable
from typing import Any

from celery import shared_task, signals
from django.db import InterfaceError, OperationalError, connection

from apps.core.runtime import heartbeats, housekeeping

logger = logging.getLogger(__name__)

stopping = threading.Event()


def sweep(name: str) -> Callable[[Callable[[], object]], Any]:
    """Makes a task that looks for work in the database, where one run per process is enough."""
    running = threading.Lock()

    def register(work: Callable[[], object]) -> Any:
        def run() -> None:
            if stopping.is_set() or not running.acquire(blocking=False):
                return
            try:
                work()
            except (OperationalError, InterfaceError) as error:
                logger.warning("%s cannot reach the database: %s", name, type(error).__name__)
                connection.close()
            finally:
                running.release()

        return shared_task(name=name)(run)

    return register


@sweep("runtime.expire")
def expire() -> None:
    housekeeping.expiry.run(stopping.is_set)


@sweep("runtime.purge")
def purge() -> None:
    if count := housekeeping.purge.run(stopping.is_set):
        logger.info("Purged %d old records", count)


@signals.worker_ready.connect
def worker_started(**_: Any) -> None:
    heartbeats.beat_in_background("worker")


@signals.beat_init.connect
def beat_started(**_: Any) -> None:
    heartbeats.beat_in_background("beat")


@signals.worker_shutting_down.connect
def worker_stopping(**_: Any) -> None:
    stopping.set()
