"""An SMPP 3.4 session on an event loop. smpplib reads and writes the PDUs; its own client blocks."""

import asyncio
import contextlib
import struct
from collections.abc import Awaitable, Callable
from itertools import cycle
from typing import Any
from urllib.parse import unquote, urlsplit

from django.conf import settings
from smpplib import command, consts, exceptions, smpp

from apps.core.runtime.dbthread import OUTAGE
from apps.core.runtime.tls import tls_context
from apps.msgin5g.gateways.bearers import Broken

HEADER = struct.Struct(">LLLL")  # Length, command, status and sequence number.
RESPONSE = 0x80000000
DELIVER_SM, UNBIND, ENQUIRE_LINK = 0x05, 0x06, 0x15
MAX_PDU = 72 * 1024
MAX_UNANSWERED = 1000  # Of the centre's requests.
UNREADABLE = (struct.error, KeyError, ValueError, TypeError, exceptions.UnknownCommandError)


class DeliverSm(command.DeliverSM):
    def parse_optional_params(self, data: bytes) -> None:
        """One at a time, since the library gives up at the first that it does not expect here."""
        while len(data) >= 4:
            end = 4 + int.from_bytes(data[2:4])
            with contextlib.suppress(*UNREADABLE):
                super().parse_optional_params(data[:end])
            data = data[end:]


def describe(status: int) -> str:
    return f"{consts.DESCRIPTIONS.get(status, 'Error')} ({status:#x})"


class Session:
    def __init__(self, deliver: Callable[[Any], Awaitable[int]]) -> None:
        """`deliver` gets each deliver_sm in turn, and returns the status to answer it with."""
        self.deliver = deliver
        self.problem = ""
        self.writer: asyncio.StreamWriter | None = None
        self._numbers = cycle(range(1, 0x10000))
        self._awaited: dict[int, asyncio.Future[tuple[int, bytes]]] = {}
        self._delivered: asyncio.Queue[bytes] = asyncio.Queue(MAX_UNANSWERED)
        self._tasks: list[asyncio.Task[None]] = []

    async def bind(self) -> None:
        url = urlsplit(settings.VAE_SMPP_URL)
        tls = tls_context() if url.scheme == "smpps" else None
        try:
            async with asyncio.timeout(settings.VAE_SMPP_TIMEOUT):
                reader, self.writer = await asyncio.open_connection(url.hostname, url.port or 2775, ssl=tls)
        except OSError as error:
            raise Broken(f"Cannot connect to {url.hostname}: {type(error).__name__}") from None
        jobs = (self._read(reader), self._answer_deliveries(), self._keep_alive())
        self._tasks = [asyncio.create_task(self._until_broken(job)) for job in jobs]
        login = {"system_id": unquote(url.username or ""), "password": unquote(url.password or "")}
        status, _ = await self.request("bind_transceiver", system_type=url.path.strip("/"), **login)
        if status:
            raise Broken(f"The SMS centre refuses the bind: {describe(status)}")

    async def close(self) -> None:
        if self.writer:
            with contextlib.suppress(Broken, TimeoutError):
                await asyncio.wait_for(self.request("unbind"), 1)
            self.writer.close()
        for task in self._tasks:
            task.cancel()

    async def request(self, name: str, **fields: Any) -> tuple[int, bytes]:
        """The status and the body of the response."""
        if self.problem or not self.writer:
            raise Broken(self.problem)
        pdu = smpp.make_pdu(name, sequence=(number := next(self._numbers)), **fields)
        pdu.sequence = number
        response = self._awaited[number] = asyncio.get_running_loop().create_future()
        self.writer.write(pdu.generate())
        try:
            await asyncio.wait([response], timeout=settings.VAE_SMPP_TIMEOUT)
        finally:
            del self._awaited[number]
        if not response.done() or response.cancelled():
            raise Broken(self.problem or f"The SMS centre does not answer {name}")
        return response.result()

    def _respond(self, request: int, number: int, status: int = 0, body: bytes = b"") -> None:
        if self.writer and not self.writer.is_closing():
            self.writer.write(HEADER.pack(HEADER.size + len(body), request | RESPONSE, status, number) + body)

    async def _until_broken(self, job: Awaitable[None]) -> None:
        try:
            await job
        except Broken as error:
            self.problem = self.problem or str(error)
        except (OSError, EOFError):
            self.problem = self.problem or "The SMS centre has closed the connection"
        finally:
            self.problem = self.problem or "The session has ended"
            for response in self._awaited.values():
                response.cancel()

    async def _read(self, reader: asyncio.StreamReader) -> None:
        while True:
            length, kind, status, number = HEADER.unpack(header := await reader.readexactly(HEADER.size))
            if not HEADER.size <= length <= MAX_PDU:
                raise Broken("What the SMS centre sends is not SMPP")
            body = await reader.readexactly(length - HEADER.size)
            if kind & RESPONSE:
                if (response := self._awaited.get(number)) and not response.done():
                    response.set_result((status, body))
            elif kind == DELIVER_SM and self._delivered.full():
                self._respond(kind, number, consts.SMPP_ESME_RX_T_APPN, b"\0")
            elif kind == DELIVER_SM:
                self._delivered.put_nowait(header + body)
            elif kind in (ENQUIRE_LINK, UNBIND):
                self._respond(kind, number)
                if kind == UNBIND:
                    raise Broken("The SMS centre has unbound")
            else:
                self._respond(0, number, consts.SMPP_ESME_RINVCMDID)  # generic_nack

    async def _answer_deliveries(self) -> None:
        """The centre keeps what we have not answered, or have answered with a temporary error."""
        while raw := await self._delivered.get():
            pdu = DeliverSm("deliver_sm", sequence=0)
            try:
                pdu.parse(raw)
                status = await self.deliver(pdu)
            except UNREADABLE:
                status = consts.SMPP_ESME_RX_P_APPN
            except OUTAGE:
                status = consts.SMPP_ESME_RX_T_APPN
            self._respond(DELIVER_SM, HEADER.unpack_from(raw)[3], status, b"\0")

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(settings.VAE_SMPP_KEEP_ALIVE)
            await self.request("enquire_link")
