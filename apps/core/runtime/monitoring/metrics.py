"""Counters that all processes add to one table, so that any of them can answer a scrape for all."""

import contextlib
import threading
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping

from django.db import Error, connection, transaction

from apps.core.runtime.database import bulk
from apps.core.runtime.models import Tally

FLUSH_INTERVAL = 2.0
RELAYED = "relayed"  # Awareness messages, once for each device that was sent one.
DROPPED = "dropped"  # The same for those that a device was not sent, by the reason.
REFUSED = "refused"  # Frames from devices, by the reason.
UNREADABLE = "unreadable"  # Uplinks of a service in VAE_READ_PAYLOADS that are no message that we know.
BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, float("inf"))

_unsaved: defaultdict[tuple[str, str], float] = defaultdict(float)
_lock = threading.Lock()


def add(amounts: Mapping[tuple[str, str], float]) -> None:
    """By name and labels, in the caller's transaction."""
    rows = [
        {"name": name, "labels": labels, "value": float(n)} for (name, labels), n in sorted(amounts.items())
    ]
    total = f"{Tally._meta.db_table}.value + excluded.value"
    bulk.insert(Tally, rows, f"ON CONFLICT (name, labels) DO UPDATE SET value = {total}")


def count(name: str, labels: str = "", amount: int = 1) -> None:
    """Adds to a counter in memory, which the next `flush` stores."""
    with _lock:
        _unsaved[name, labels] += amount


def count_request(api: str, status: int, seconds: float | None = None) -> None:
    with _lock:
        _unsaved["requests", f"{api} {status}"] += 1
        if seconds is not None:
            _unsaved["bucket", f"{api} {bisect_left(BUCKETS, seconds)}"] += 1
            _unsaved["seconds", api] += seconds


def flush() -> None:
    with _lock:
        amounts = dict(_unsaved)
        _unsaved.clear()
    try:
        if amounts:
            with transaction.atomic():
                add(amounts)
    except Error:
        with contextlib.suppress(Error):
            connection.close()
        with _lock:
            for key, amount in amounts.items():
                _unsaved[key] += amount


def flush_in_background() -> None:
    def run() -> None:
        while True:
            time.sleep(FLUSH_INTERVAL)
            flush()

    threading.Thread(target=run, name="metrics", daemon=True).start()
