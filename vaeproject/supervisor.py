"""Starts each role as a process, restarts one that dies, and stops them all on SIGTERM or Ctrl-C."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable

STOP_TIMEOUT = 8.0
LONGEST_PAUSE = 10.0


class Role:
    def __init__(self, name: str, environment: dict[str, str]) -> None:
        self.name = name
        self.environment = environment
        self.process: subprocess.Popen[bytes] | None = None
        self.start_at = 0.0
        self.pause = 0.0

    def keep_running(self) -> None:
        now = time.monotonic()
        if self.process is None:
            if now >= self.start_at:
                self.start_at = now
                # -P keeps a folder named `apps` in the working directory from shadowing ours.
                command = [sys.executable, "-P", "-m", "vaeproject.roles", self.name]
                self.process = subprocess.Popen(
                    command, env=self.environment, stdin=subprocess.PIPE, process_group=0
                )
        elif (status := self.process.poll()) is not None:
            print(f"vae: {self.name} ended with status {status}; restarting it", file=sys.stderr, flush=True)
            self.kill()
            crashing = now - self.start_at < LONGEST_PAUSE
            self.pause = min(self.pause * 2 + 0.25, LONGEST_PAUSE) if crashing else 0.0
            self.start_at = now + self.pause

    def kill(self) -> None:
        """Ends the role's whole process group, since Granian's workers outlive their parent."""
        if self.process:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.communicate()
            self.process = None


def supervise(names: list[str], environment: dict[str, str], announce: Callable[[], bool]) -> None:
    """`announce` is called until it returns true, which it does once the roles are up."""
    stops: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: stops.append(received))
    roles = [Role(name, environment) for name in names]
    announced = False
    try:
        while not stops:
            for role in roles:
                role.keep_running()
            announced = announced or announce()
            time.sleep(0.1)
        running = [role.process for role in roles if role.process]
        for process in running:
            process.terminate()
        deadline = time.monotonic() + STOP_TIMEOUT
        while time.monotonic() < deadline and any(process.poll() is None for process in running):
            time.sleep(0.05)
    finally:
        for role in roles:
            role.kill()
