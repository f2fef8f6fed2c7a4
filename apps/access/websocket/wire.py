"""Writes to a WebSocket without a task or a wait, which is what makes a large fan-out fast."""

import asyncio
import struct

from aiohttp import web

MAX_UNREAD = 2 * 1024 * 1024  # Bytes that the peer has left in our buffer, beyond the kernel's.
CLOSE_TIMEOUT = 5.0


def text_frame(payload: bytes) -> bytes:
    """RFC 6455 section 5.2. A server does not mask, and we never agree to compression."""
    if len(payload) < 126:
        return struct.pack("!BB", 0x81, len(payload)) + payload
    if len(payload) < 65536:
        return struct.pack("!BBH", 0x81, 126, len(payload)) + payload
    return struct.pack("!BBQ", 0x81, 127, len(payload)) + payload


class SocketWire:
    __slots__ = ("closing", "socket", "transport")

    def __init__(self, socket: web.WebSocketResponse, transport: asyncio.Transport) -> None:
        self.socket = socket
        self.transport = transport
        self.closing: asyncio.Task[None] | None = None

    def write(self, frame: bytes) -> None:
        if self.closing or self.socket.closed or self.transport.is_closing():
            return
        if self.transport.get_write_buffer_size() > MAX_UNREAD:
            self.transport.abort()  # Too slow to read. It catches up when it returns.
        else:
            self.transport.write(text_frame(frame))

    def close(self, code: int, reason: str) -> None:
        self.closing = self.closing or asyncio.create_task(self._close(code, reason))

    async def _close(self, code: int, reason: str) -> None:
        try:
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await self.socket.close(code=code, message=reason.encode()[:123])
        except TimeoutError:
            self.transport.abort()
