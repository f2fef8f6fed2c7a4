"""Starts each role as a process, restarts one that dies, and stops them all on SIGTERM or Ctrl-C."""

import contextlib
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from typing import Any

from django.db import connection

from vaeproject import roles

STOP_TIMEOUT = 8.0
LONGEST_PAUSE = 10.0

# A fork shares the libraries that are loaded, which saves each role its start-up time and most of its memory.
PROCESSES: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


class Role:
    def __init__(self, name: str) -> None:
        self.name = name
        self.process: BaseProcess | None = None
        self.start_at = 0.0
        self.pause = 0.0

    def keep_running(self) -> None:
        now = time.monotonic()
        if self.process is None:
            if now >= self.start_at:
                self.start_at = now
                connection.close()
                self.process = process = PROCESSES.Process(target=roles.run, args=(self.name, os.getpid()))
                process.name = "MainProcess"  # Celery tells its listeners of a shutdown only under this name.
                process.start()
        elif (status := self.process.exitcode) is not None:
            print(f"vae: {self.name} ended with status {status}; restarting it", file=sys.stderr, flush=True)
            self.kill()
            crashing = status != -signal.SIGKILL and now - self.start_at < LONGEST_PAUSE
            self.pause = min(self.pause * 2 + 0.25, LONGEST_PAUSE) if crashing else 0.0
            self.start_at = now + self.pause

    def kill(self) -> None:
        """Ends the role's whole process group, since Granian's workers outlive their parent."""
        if self.process and self.process.pid:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.kill()
            self.process.join()
            self.process = None


def supervise(names: list[str], announce: Callable[[], bool]) -> None:
    """`announce` is called until it returns true, which it does once the roles are up."""
    stops: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: stops.append(received))
    supervised = [Role(name) for name in names]
    announced = False
    try:
        while not stops:
            for role in supervised:
                role.keep_running()
            announced = announced or announce()
            time.sleep(0.1)
        running = [role.process for role in supervised if role.process]
        for process in running:
            process.terminate()
        deadline = time.monotonic() + STOP_TIMEOUT
        while time.monotonic() < deadline and any(process.is_alive() for process in running):
            time.sleep(0.05)
    finally:
        for role in supervised:
            role.kill()
