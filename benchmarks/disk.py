"""How long the disk takes to sync, asked beside a load. No commit can be quicker."""

import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def syncs() -> Iterator[list[float]]:
    """Fills the list with milliseconds: one page, written and synced after each 20 ms."""
    times: list[float] = []
    stop = threading.Event()

    def probe(file: int) -> None:
        while not stop.wait(0.02):
            started = time.monotonic()
            os.pwrite(file, bytes(8192), 0)
            os.fdatasync(file)
            times.append((time.monotonic() - started) * 1000)

    with tempfile.TemporaryFile() as file:
        thread = threading.Thread(target=probe, args=[file.fileno()])
        thread.start()
        try:
            yield times
        finally:
            stop.set()
            thread.join()
