"""Writes to a WebSocket without a task or a wait, which is what makes a large fan-out fast."""

import asyncio
import struct
from functools import lru_cache
from typing import Any

from aiohttp import web
from django.conf import settings

from apps.core.sbi.problems import Problem

MAX_UNREAD = 2 * 1024 * 1024  # Bytes that the peer has left in our buffer, beyond the kernel's.
BEFORE_LOGIN = 128 * 1024  # Any register frame in ASCII fits.
CLOSE_TIMEOUT = 5.0
TEXT, BINARY, PING, PONG = 0x81, 0x82, 0x89, 0x8A  # The first byte of a whole frame.


def new_socket(request: web.Request, limit: int, autoping: bool = True) -> tuple[Any, asyncio.Transport]:
    """Not yet prepared. Its messages are bytes."""
    socket = web.WebSocketResponse(
        timeout=2,
        autoping=autoping,
        heartbeat=settings.VAE_LINK_PING,
        compress=False,
        max_msg_size=limit,
        decode_text=False,
    )
    if not socket.can_prepare(request) or not request.transport:
        raise Problem(426, "Open a WebSocket here.", headers={"Upgrade": "websocket"})
    return socket, request.transport


@lru_cache(maxsize=1)  # A fan-out writes the same frame again and again.
def framed(kind: int, payload: bytes) -> bytes:
    """RFC 6455 section 5.2. A server does not mask, and we never agree to compression."""
    if len(payload) < 126:
        return struct.pack("!BB", kind, len(payload)) + payload
    if len(payload) < 65536:
        return struct.pack("!BBH", kind, 126, len(payload)) + payload
    return struct.pack("!BBQ", kind, 127, len(payload)) + payload


class Gate(asyncio.Protocol):
    """Stops reading from a peer that has sent `BEFORE_LOGIN` bytes, until it is opened."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport, self.room = transport, BEFORE_LOGIN
        self.inner: Any = transport.get_protocol()
        for event in ("connection_lost", "eof_received", "pause_writing", "resume_writing"):
            setattr(self, event, getattr(self.inner, event))
        transport.set_protocol(self)

    def data_received(self, data: bytes) -> None:
        self.inner.data_received(data)
        self.room -= len(data)
        if self.room <= 0 and not self.transport.is_closing():
            self.transport.pause_reading()

    def open(self) -> None:
        if not self.transport.is_closing():
            self.transport.set_protocol(self.inner)
            if self.room <= 0:
                self.transport.resume_reading()


class SocketWire:
    __slots__ = ("closing", "kind", "loop", "more", "socket", "transport", "written_at")

    def __init__(self, socket: web.WebSocketResponse, transport: asyncio.Transport, kind: int = TEXT) -> None:
        self.kind = kind
        self.socket = socket
        self.transport = transport
        self.closing: asyncio.Task[None] | None = None
        self.loop, self.written_at = asyncio.get_running_loop(), 0.0
        self.more: list[bytes] = []

    def write(self, frame: bytes, kind: int = 0) -> None:
        """Those that follow another within one tick of the loop's clock share one system call."""
        if self.closing:
            return
        if (now := self.loop.time()) != self.written_at and not self.more:
            self.written_at = now
            self._write(framed(kind or self.kind, frame))
            return
        if not self.more:
            self.loop.call_soon(self._write_more)
        self.more.append(framed(kind or self.kind, frame))

    def write_framed(self, data: bytes) -> None:
        """Writes whole WebSocket frames, behind all that was written before."""
        if self.more:
            self.more.append(data)
        elif not self.closing:
            self._write(data)

    def _write_more(self) -> None:
        more, self.more = self.more, []
        self._write(b"".join(more))

    def _write(self, data: bytes) -> None:
        if self.socket.closed or self.transport.is_closing():
            return
        if self.transport.get_write_buffer_size() > MAX_UNREAD:
            self.transport.abort()  # Too slow to read. It catches up when it returns.
        else:
            self.transport.write(data)

    def ping(self, name: str) -> None:
        self.write(name.encode(), PING)

    async def room(self) -> None:
        """For a writer that would rather wait than have its peer dropped."""
        if self.more:  # They count too.
            self._write_more()
        while not self.transport.is_closing() and self.transport.get_write_buffer_size() > MAX_UNREAD // 2:  # noqa: ASYNC110
            await asyncio.sleep(0.05)

    def close(self, code: int, reason: str) -> None:
        self.closing = self.closing or asyncio.create_task(self._close(code, reason))

    async def _close(self, code: int, reason: str) -> None:
        try:
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await self.socket.close(code=code, message=reason.encode()[:123])
        except TimeoutError:
            self.transport.abort()
