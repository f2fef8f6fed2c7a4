import time
from datetime import datetime

PATIENCE = 30.0
# Lifetimes and time-outs that a test waits out. On a busy machine, any process may stand still for seconds.
ONE_STEP = 6  # One request or answer must succeed within it.
SEVERAL_STEPS = 12  # A whole exchange must.
FIRST_START = 300.0  # It migrates, on the share of a core that the other tests leave it.


def eventually(probe, timeout=PATIENCE):
    """The probe's first true value. The time-out only ends a failed test; it measures nothing."""
    started = time.monotonic()
    while not (value := probe()):
        waited = time.monotonic() - started
        assert waited < timeout, f"still {value!r} after {timeout} s"
        time.sleep(min(0.01 + waited / 10, 0.2))  # Probes take the processor from what they wait for.
    return value


def wait_until(moment):
    """For an expiry that must hold from its very moment, before any sweep has stored it."""
    time.sleep(max(0, datetime.fromisoformat(moment).timestamp() - time.time()))
