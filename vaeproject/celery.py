"""The Celery entry point."""

import logging
import os
import time
from typing import Any

from celery import Celery, beat, bootsteps, signals

logger = logging.getLogger(__name__)

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "vaeproject.settings")

app = Celery("vae")
app.config_from_object("django.conf:settings", namespace="CELERY")
app.autodiscover_tasks()
app.set_default()  # Threads other than this one find the app only as the default.


class Scheduler(beat.Scheduler):
    failing = False

    def setup_schedule(self) -> None:
        from apps.core.runtime.background import sweeps  # Django is set up by now.

        self.app.conf.beat_schedule = sweeps.schedule()
        super().setup_schedule()

    def adjust(self, n: float, drift: float = 0.0) -> float:
        """Without this, Celery wakes 10 ms before each task is due, and spins until then."""
        return n

    def apply_async(self, entry: Any, producer: Any = None, **options: Any) -> Any:
        """Celery would keep a connection to a Redis that has become a replica, and log a traceback."""
        try:
            result = super().apply_async(entry, producer, **options)
        except beat.SchedulingError as error:
            if not self.failing:
                logger.warning("Beat cannot reach the broker: %s", error)
            self.failing = True
            self.connection.collect(socket_timeout=1)
            del self.producer, self.connection
            return None
        self.failing = False
        return result


class PauseBeforeReconnecting(bootsteps.StartStopStep):
    """A Redis that takes the connection and refuses each command would be asked again without a break."""

    def stop(self, consumer: Any) -> None:
        if consumer.blueprint.state == bootsteps.RUN:  # Not on the way out.
            time.sleep(1)


app.steps["consumer"].add(PauseBeforeReconnecting)


@signals.setup_logging.connect
def keep_django_logging(**_: Any) -> None:
    """Celery leaves logging alone once this signal has a receiver."""
