"""The Celery entry point."""

import os
from typing import Any

from celery import Celery, beat, signals

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "vaeproject.settings")

app = Celery("vae")
app.config_from_object("django.conf:settings", namespace="CELERY")
app.autodiscover_tasks()
app.set_default()  # Threads other than this one find the app only as the default.


class Scheduler(beat.Scheduler):
    def adjust(self, n: float, drift: float = 0.0) -> float:
        """Without this, Celery wakes 10 ms before each task is due, and spins until then."""
        return n


@signals.setup_logging.connect
def keep_django_logging(**_: Any) -> None:
    """Celery leaves logging alone once this signal has a receiver."""
