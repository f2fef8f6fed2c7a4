"""Stands between the server and a service, so that a fault touches nobody else."""

import select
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
        self.cut_ports = None  # During a partition, it tells the ports of the clients that are cut off.
        self.held = set()  # Their sockets.
        self.healed = threading.Event()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while arrivals := [self.listener.accept()[0]]:
                while self.cut_ports and _is_readable(self.listener):  # One look-up then serves them all.
                    arrivals.append(self.listener.accept()[0])
                held = self._hold(arrivals)
                for near in arrivals:
                    if self.silent:
                        self.forgotten.add(near)
                    elif near in held:
                        threading.Thread(target=self._join_when_healed, args=[near], daemon=True).start()
                    elif self.down or not self._join(near):
                        near.close()

    def _hold(self, sockets):
        """Holds up those that are cut off, and returns them."""
        held, cut_ports = self.held, self.cut_ports
        if not cut_ports:
            return set()
        ports = cut_ports()
        found = {each for each in sockets if _peer_port(each) in ports}
        held |= found
        return found

    def _join_when_healed(self, near):
        self.healed.wait()
        if not self._join(near):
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
                self._wait_if_held(source, sink)
                sink.sendall(data)
        self._wait_if_held(source, sink)
        if source not in self.forgotten:
            self.sockets.discard(source)
            _cut(sink)

    def _wait_if_held(self, source, sink):
        if source in self.held or sink in self.held:
            self.healed.wait()

    def forget(self):
        """The connections that are open stay open, and carry nothing more. New ones work."""
        self.forgotten |= self.sockets

    def end_forgotten(self):
        """As the keep-alives of both ends would, in time."""
        ended, self.forgotten = self.forgotten, set()
        self.sockets -= ended
        for each in ended:
            _cut(each)

    @contextmanager
    def partition(self, cut_ports):
        """Nothing passes for the clients on `cut_ports()`. As in TCP, it all arrives late, once healed.

        Yields their sockets.
        """
        self.healed.clear()
        self.cut_ports = cut_ports
        self._hold(list(self.sockets))
        try:
            yield self.held
        finally:
            self.cut_ports, self.held = None, set()
            self.healed.set()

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


def _is_readable(listener):
    poll = select.poll()
    poll.register(listener, select.POLLIN)
    return bool(poll.poll(0))


def _peer_port(connection):
    with suppress(OSError):
        return connection.getpeername()[1]


def _cut(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
