"""A real forward proxy, on loopback."""

import re
import shutil
import socket
import subprocess

from tests.support.server import free_port
from tests.support.shared import need
from tests.support.waiting import eventually


class Tinyproxy:
    """`lines` go into its configuration file."""

    def __init__(self, folder, *lines):
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.address}"
        self.log, configuration = folder / f"{self.port}.log", folder / f"{self.port}.conf"
        lines += (f"Port {self.port}", "Listen 127.0.0.1", "Timeout 60", "LogLevel Connect")
        configuration.write_text("\n".join((*lines, f'LogFile "{self.log}"', "")))
        program = need(shutil.which("tinyproxy"), "tinyproxy")
        self.process = subprocess.Popen([program, "-d", "-c", configuration])
        eventually(self._listens)

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    @property
    def requests(self):
        """The method and target of each."""
        return re.findall(r"Request \(file descriptor \d+\): (\S+ \S+)", self.log.read_text())

    def close(self):
        self.process.kill()
        self.process.wait()
