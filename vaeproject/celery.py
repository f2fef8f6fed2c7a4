"""The Celery entry point."""

import logging
import os
import time
from typing import Any

from celery import Celery, beat, bootsteps, signals
from django.conf import settings

from apps.core.runtime.processes import installation

logger = logging.getLogger(__name__)

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "vaeproject.settings")


class _App(Celery):
    """Keeps its queue under the installation's prefix, which is not known when the settings are read."""

    def connection_for_read(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_read(url, **_with_prefix(options))

    def connection_for_write(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_write(url, **_with_prefix(options))


def _with_prefix(options: dict[str, Any]) -> dict[str, Any]:
    if not settings.REDIS_URL:
        return options
    own = {"global_keyprefix": installation.prefixes()[0]}
    return options | {"transport_options": own | (options.get("transport_options") or {})}


app = _App("vae")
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
