"""Notifications over a WebSocket (TS 29.122 clause 5.2.5.4)."""

import asyncio
import hashlib
from collections.abc import Callable
from email.parser import BytesHeaderParser
from functools import partial
from http import HTTPStatus

from vaeclient.client import Client
from vaeclient.errors import Unreachable
from vaeclient.inbox import Verdict
from vaeclient.sockets import LastingSocket, Outgoing, Socket, StatusHook, read
from vaeclient.webhook import Notified, status_of

SEQUENCE = "3GPP-WS-Notif-Seq"


class NotificationSocket(LastingSocket):
    final_statuses = (403, 404)

    def __init__(
        self,
        client: Client,
        uri: str,
        notified: Notified,
        on_end: Callable[[BaseException], None],
        on_status: StatusHook | None,
    ) -> None:
        super().__init__(client, [uri], on_end, on_status)
        self._notified = notified
        self._outgoing = Outgoing()

    async def _converse(self, socket: Socket) -> None:
        self._outgoing.frames.clear()  # What they answer comes again.
        writer = asyncio.create_task(self._outgoing.write_to(socket))
        try:
            self._ready()
            while True:
                frame = await read(socket)
                self._receive(frame.encode() if isinstance(frame, str) else frame)
        finally:
            writer.cancel()

    def _receive(self, frame: bytes) -> None:
        head, _, body = frame.partition(b"\r\n\r\n")
        headers = BytesHeaderParser().parsebytes(head)
        if not (number := str(headers.get(SEQUENCE, ""))).isdecimal():
            raise Unreachable(f"What came from {self.urls[0]} is no notification.")
        key = self.urls[0], hashlib.blake2b(frame, digest_size=16).digest()  # The number is in it.
        verdict = self._notified(key, body, str(headers.get("Link", "")))
        verdict.add_done_callback(partial(self._answer, number))

    def _answer(self, number: str, verdict: asyncio.Task[Verdict]) -> None:
        if not verdict.cancelled():
            status = HTTPStatus(status_of(verdict.result()))
            self._outgoing.put(number, f"{SEQUENCE}: {number}\r\n{status:d} {status.phrase}\r\n\r\n".encode())

    async def close(self) -> None:
        try:
            if self.connected:
                await self._outgoing.flush()
        finally:
            await super().close()
