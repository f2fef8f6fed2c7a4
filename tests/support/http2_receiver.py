"""A notification endpoint that speaks only HTTP/2, as 5G core functions do."""

import json
import subprocess
from pathlib import Path

from tests.support.receiver import Receiver
from tests.support.server import free_port


class Http2Receiver(Receiver):
    """Node's HTTP/2 server, in front of a Receiver that records and answers as usual.

    `tls` and `settings` are Node's options of those names. Each request gains the header X-Connection, which
    numbers its connection. An answer with the header X-Reset resets the stream with that code.
    """

    def __init__(self, tls=None, port=None, host="127.0.0.1", settings=None, requests_per_connection=None):
        super().__init__()
        self.port = port or free_port()
        options = {"host": host, "port": self.port, "behind": self.root, "tls": tls}
        options |= {"settings": settings or {}, "requestsPerConnection": requests_per_connection}
        self.process = subprocess.Popen(
            ["node", Path(__file__).with_suffix(".js"), json.dumps(options)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self.process.stdout.readline() == b"listening\n"
        self.root = f"{'https' if tls else 'http'}://{host}:{self.port}"
        self.uri = f"{self.root}/notify"

    @property
    def connections(self):
        """How many have carried a request."""
        return len({request.headers["X-Connection"] for request in self.requests})

    def close(self):
        with self.process:
            self.process.kill()
        super().close()
