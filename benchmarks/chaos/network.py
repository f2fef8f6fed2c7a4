"""The relays between the roles and the services, in a process of their own.

Beside the generator, each packet to the database would wait for the interpreter.
"""

import contextlib
import os
import time
from multiprocessing.managers import BaseManager
from pathlib import Path

from benchmarks.stage import GONE, family
from tests.support.relay import Relay


def ports_of(pids: list[int]) -> set[int]:
    """The local TCP ports of these processes and of all under them."""
    files = set()
    for member in (member for pid in pids for member in family(pid)):
        with contextlib.suppress(*GONE):
            for descriptor in Path(f"/proc/{member}/fd").iterdir():
                with contextlib.suppress(*GONE):
                    files.add(descriptor.readlink().name)
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    return {int(row[1].partition(":")[2], 16) for row in rows if f"socket:[{row[9]}]" in files}


class Network:
    def __init__(self, urls: dict[str, str]) -> None:
        self.relays = {service: Relay(url) for service, url in urls.items()}

    def url(self, service: str) -> str:
        return self.relays[service].url

    def pid(self) -> int:
        return os.getpid()

    def forget(self, service: str) -> None:
        self.relays[service].end_forgotten()  # Or round after round would fill PostgreSQL's slots.
        self.relays[service].forget()

    def silence(self, service: str, seconds: float) -> None:
        self.relays[service].end_forgotten()
        with self.relays[service].silence():
            time.sleep(seconds)

    def partition(self, services: list[str], pids: list[int], seconds: float) -> int:
        """Only these processes lose these services. Returns how many connections were held up."""
        with contextlib.ExitStack() as stack:
            cuts = [
                stack.enter_context(self.relays[each].partition(lambda: ports_of(pids))) for each in services
            ]
            time.sleep(seconds)
            return sum(map(len, cuts))


class NetworkProcess(BaseManager):
    pass


NetworkProcess.register("Network", Network)
