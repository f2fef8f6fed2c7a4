"""Stands between the server and a service, so that a fault touches nobody else."""

import socket
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit


def moved_to(url, port):
    parts = urlsplit(url)
    login, at, _ = parts.netloc.rpartition("@")
    return parts._replace(netloc=f"{login}{at}127.0.0.1:{port}").geturl()


class Relay:
    def __init__(self, url):
        parts = urlsplit(url)
        self.target = (parts.hostname, parts.port or (6379 if parts.scheme == "redis" else 5432))
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=512)
        self.port = self.listener.getsockname()[1]
        self.url = moved_to(url, self.port)
        self.sockets = set()
        self.forgotten = set()
        self.down = self.silent = False
        self.inward = threading.Event()  # While it is clear, what goes to the service waits.
        self.inward.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self.listener.accept()[0]:
                if self.silent:
                    self.forgotten.add(near)
                elif self.down or not self._join(near):
                    near.close()

    def _join(self, near):
        with suppress(OSError):
            far = socket.create_connection(self.target)
            self.sockets |= {near, far}
            for pair in ((near, far, self.inward), (far, near)):
                threading.Thread(target=self._copy, args=pair, daemon=True).start()
            return True
        return False

    def _copy(self, source, sink, gate=None):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(65536)) and source not in self.forgotten:
                if gate:
                    gate.wait()
                sink.sendall(data)
        if source not in self.forgotten:
            self.sockets.discard(source)
            _cut(sink)

    def forget(self):
        """The connections that are open stay open, and carry nothing more. New ones work."""
        self.forgotten |= self.sockets

    @contextmanager
    def silence(self):
        """New connections carry nothing either."""
        self.silent = True
        self.forget()
        try:
            yield
        finally:
            self.silent = False

    @contextmanager
    def outage(self):
        self.down = True
        for each in list(self.sockets):
            _cut(each)
        yield
        self.down = False

    def close(self):
        self.inward.set()
        for each in [self.listener, *self.sockets, *self.forgotten]:
            _cut(each)
            each.close()


def _cut(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
