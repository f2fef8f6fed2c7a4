import time
from datetime import datetime

PATIENCE = 30.0


def eventually(probe, timeout=PATIENCE):
    """The probe's first true value. The time-out only ends a failed test; it measures nothing."""
    deadline = time.monotonic() + timeout
    while not (value := probe()):
        assert time.monotonic() < deadline, f"still {value!r} after {timeout} s"
        time.sleep(0.03)
    return value


def wait_until(moment):
    """For an expiry that must hold from its very moment, before any sweep has stored it."""
    time.sleep(max(0, datetime.fromisoformat(moment).timestamp() - time.time()))
