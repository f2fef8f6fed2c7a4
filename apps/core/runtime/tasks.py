import logging
import threading
import time
from typing import Any

from celery import signals
from django.conf import settings
from django.db import connection

from apps.core.runtime.background import housekeeping, sweeps
from apps.core.runtime.models import Purge
from apps.core.runtime.processes import heartbeats

logger = logging.getLogger(__name__)


@sweeps.sweep(sweeps.PROBE)
def probe() -> None:
    sweeps.start_those_with_work()


@sweeps.sweep("runtime.expire")
def expire() -> None:
    housekeeping.expiry.run(sweeps.stopping.is_set)


@sweeps.sweep("runtime.purge", every=settings.VAE_PURGE_INTERVAL)
def purge() -> None:
    seconds = housekeeping.purge.budget
    while seconds >= housekeeping.purge.budget:  # A backlog does not wait for the next interval.
        started = time.monotonic()
        count = housekeeping.purge.run(sweeps.stopping.is_set, _call_another_worker)
        seconds = time.monotonic() - started
        Purge.objects.create(seconds=round(seconds, 2), removed=count)
        if count:
            logger.info("Purged %d old records", count)


def _call_another_worker() -> None:
    """Beat's task reaches only one. A worker that is purging already drops this one."""
    if connection.vendor == "postgresql":  # SQLite has one writer at a time.
        sweeps.start("runtime.purge")


@signals.worker_ready.connect
def worker_started(**_: Any) -> None:
    heartbeats.beat_in_background("worker")
    threading.Thread(target=sweeps.stand_in_for_beat, name="stand-in", daemon=True).start()


@signals.beat_init.connect
def beat_started(**_: Any) -> None:
    heartbeats.beat_in_background("beat")


@signals.worker_shutting_down.connect
def worker_stopping(**_: Any) -> None:
    sweeps.stopping.set()


@signals.worker_shutdown.connect
def worker_stopped(**_: Any) -> None:
    sweeps.finish()
