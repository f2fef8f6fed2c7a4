"""Relayed awareness messages on a WebSocket, no faster than the device reads them.

Socket buffers would hide a slow reader, and hold minutes of old CAMs in front of the next warning. So a ping
follows each half of a small window, and its pong shows how far the device has read. That works whether or
not it acknowledges relayed frames.
"""

from collections.abc import Sequence

from apps.access.link.awareness.hearing import Hearing
from apps.access.link.awareness.messages import LIFETIME, Message
from apps.access.websocket.wire import TEXT, SocketWire, framed

WINDOW = 32 * 1024  # Bytes: about 200 CAMs.
PREFIX = "read-"


class SocketHearing(Hearing):
    __slots__ = ("_answers_pings", "_confirmed", "_pinged_at", "_sent", "_wire")

    def __init__(self, wire: SocketWire) -> None:
        super().__init__()
        self._wire = wire
        self._sent = self._confirmed = 0  # Bytes since it connected.
        self._pinged_at: float | None = None  # While a pong is due.
        self._answers_pings = False

    def room(self, now: float) -> int:
        if self._wire.transport.get_write_buffer_size():
            return 0
        if self._pinged_at and now > self._pinged_at + LIFETIME:
            if not self._answers_pings:  # It gets one window in each lifetime.
                self._confirmed = self._sent
            self._ping(now)  # It may answer only the latest of several (RFC 6455 section 5.5.3).
        free = WINDOW - (self._sent - self._confirmed)
        if free <= WINDOW // 2 and not self._pinged_at:
            self._ping(now)
        return free if free > WINDOW // 2 else 0

    def send(self, messages: Sequence[Message], now: float) -> None:
        data = b"".join([message.for_sockets or _frame(message) for message in messages])
        self._wire.write_framed(data)
        self._sent += len(data)
        if self._sent - self._confirmed >= WINDOW // 2 and not self._pinged_at:
            self._ping(now)

    def confirm(self, pong: str) -> None:
        read = pong.removeprefix(PREFIX)
        if read != pong and read.isascii() and read.isdigit():
            self._confirmed = max(self._confirmed, min(int(read), self._sent))
            self._pinged_at, self._answers_pings = None, True

    def _ping(self, now: float) -> None:
        self._pinged_at = now
        self._wire.ping(f"{PREFIX}{self._sent}")


def _frame(message: Message) -> bytes:
    message.for_sockets = framed(TEXT, message.frame)
    return message.for_sockets
