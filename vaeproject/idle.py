"""Closes the web port's connections that bring no request.

Granian limits only a TLS handshake and an HTTP/1 header. It waits for good for a connection's first bytes,
which tell it the HTTP version, and on an idle HTTP/2 connection, and it shows us requests but no connections.
So we find those among the process's open files, which needs Linux.
"""

import asyncio
import contextlib
import os
import socket
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

OPEN_FILES = Path("/proc/self/fd")
BYTES_ACKED = struct.Struct("120xQ")  # In Linux's struct tcp_info.
PROGRESS = 1024  # Bytes that the peer must take to count as reading. Answers to HTTP/2 pings stay below it.
ROUNDS = 15  # Within the limit.
STALL = 10  # Times the limit, for a peer that has stopped in the middle of a response.


class Socket(NamedTuple):
    number: int
    inode: str
    acknowledged: int


@dataclass(slots=True)
class Connection:
    active_at: float
    requests: int = 0  # In progress.
    unsent: int = 0  # Bytes of responses. Granian takes them at once, however slowly the peer reads.
    closed: bool = False
    inode: str = ""
    acknowledged: int = 0
    taken: int = 0  # Since `active_at`.

    def note(self, found: Socket, now: float) -> None:
        taken, self.acknowledged = found.acknowledged - self.acknowledged, found.acknowledged
        self.inode, self.unsent, self.taken = found.inode, max(self.unsent - taken, 0), self.taken + taken
        if self.taken >= PROGRESS:
            self.active_at, self.taken = now, 0


class Connections:
    """Used on the event loop alone, so no request begins between the test for idleness and its result."""

    def __init__(self, port: int, limit: float) -> None:
        self.port, self.limit = port, limit
        self.by_peer: dict[str, Connection] = {}

    def begin(self, peer: str) -> Connection:
        if (connection := self.by_peer.get(peer)) is None:
            connection = self.by_peer[peer] = Connection(time.monotonic())
        connection.requests += 1
        return connection

    def end(self, connection: Connection) -> None:
        connection.requests -= 1
        connection.active_at = time.monotonic()

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(self.limit / ROUNDS)
            started = time.monotonic()
            try:
                sockets = await asyncio.to_thread(_sockets, self.port)
            except OSError:  # Not Linux, or no file can be opened just now.
                sockets = {}
            if idle := self._idle(sockets, started):
                await asyncio.to_thread(_shut, idle)

    def _idle(self, sockets: dict[str, Socket], now: float) -> list[Socket]:
        for peer, known in list(self.by_peer.items()):
            if peer not in sockets and not known.requests and known.active_at < now:
                del self.by_peer[peer]
        idle, pause = [], self.limit / ROUNDS
        for peer, found in sockets.items():
            connection = self.by_peer.setdefault(peer, Connection(now - pause))
            if connection.inode not in ("", found.inode):  # The peer has used its port again.
                connection.active_at, connection.acknowledged, connection.closed = now, 0, False
            connection.note(found, now)
            limit = self.limit * (STALL if connection.unsent else 1)
            if not connection.requests and now + pause >= connection.active_at + limit:
                connection.closed = True
                idle.append(found)
        return idle


@contextlib.contextmanager
def _borrowed(number: int) -> Iterator[socket.socket]:
    borrowed = socket.socket(fileno=number)
    try:
        yield borrowed
    finally:
        borrowed.detach()


def _sockets(port: int) -> dict[str, Socket]:
    """The connections to this port, by their peer as Granian writes it."""
    found = {}
    for file in OPEN_FILES.iterdir():
        with contextlib.suppress(OSError):  # It has closed meanwhile, or has no peer.
            if not (inode := os.readlink(file)).startswith("socket:"):  # noqa: PTH115
                continue
            with _borrowed(int(file.name)) as each:
                if each.family in (socket.AF_INET, socket.AF_INET6) and each.getsockname()[1] == port:
                    info = each.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, BYTES_ACKED.size)
                    (acknowledged,) = BYTES_ACKED.unpack(info.ljust(BYTES_ACKED.size, b"\0"))
                    found[_name(*each.getpeername())] = Socket(int(file.name), inode, acknowledged)
    return found


def _name(host: str, port: int, flow: int | None = None, scope: int = 0) -> str:
    if flow is None:
        return f"{host}:{port}"
    return f"[{host}%{scope}]:{port}" if scope else f"[{host}]:{port}"


def _shut(sockets: list[Socket]) -> None:
    """Granian then reads the end of each, and closes it."""
    for found in sockets:
        # The number may belong to another file by now, and a copy cannot change under us. A copy of what is
        # no socket stays open, since closing it would release the process's locks on an SQLite file.
        with contextlib.suppress(OSError):
            if _is_at(found.number, found):
                with socket.socket(fileno=os.dup(found.number)) as copy:
                    if _is_at(copy.fileno(), found):
                        copy.shutdown(socket.SHUT_RDWR)


def _is_at(number: int, found: Socket) -> bool:
    return str((OPEN_FILES / str(number)).readlink()) == found.inode
