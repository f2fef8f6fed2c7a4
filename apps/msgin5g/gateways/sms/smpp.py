"""An SMPP 3.4 session on an event loop. smpplib reads and writes the PDUs; its own client blocks."""

import asyncio
import contextlib
import logging
import struct
import time
from collections.abc import Awaitable, Callable
from itertools import cycle
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from smpplib import command_codes, consts, exceptions

from apps.core.runtime.database.dbthread import OUTAGE
from apps.core.runtime.network.tls import tls_context
from apps.msgin5g.gateways.bearers import Broken
from apps.msgin5g.gateways.sms import login, pdus
from apps.msgin5g.gateways.sms.pdus import DATA_SM, DELIVER_SM, HEADER, DeliverSm  # noqa: F401

logger = logging.getLogger(__name__)

RESPONSE = GENERIC_NACK = 0x80000000
UNBIND, OUTBIND, ENQUIRE_LINK, ALERT_NOTIFICATION = 0x06, 0x0B, 0x15, 0x102
MAX_PDU = 72 * 1024
MAX_UNANSWERED = 1000  # Of the centre's requests.
PARTING = 1.0  # For the last answers, and for the unbind.
UNREADABLE = (struct.error, KeyError, ValueError, TypeError, exceptions.UnknownCommandError)
LOST_BIND = "The SMS centre has lost our bind"


class NotBound(Broken):
    """The centre took the connection, but not the bind. `status` is None if it gave no answer."""

    def __init__(self, problem: str, status: int | None = None) -> None:
        super().__init__(problem)
        self.status = status


def describe(status: int) -> str:
    return f"{consts.DESCRIPTIONS.get(status, 'Error')} ({status:#x})"


class Session:
    def __init__(self, deliver: Callable[[Any], Awaitable[int]]) -> None:
        """`deliver` gets each deliver_sm and data_sm in turn, and returns the status to answer it with.

        The PDU's `arrived_at` is the monotonic time at which it was read.
        """
        self.deliver = deliver
        self.problem = ""
        self.writer: asyncio.StreamWriter | None = None
        self._is_bound = self._is_parting = False
        self._numbers = cycle(range(1, 0x10000))
        self._awaited: dict[int, tuple[int, asyncio.Future[tuple[int, bytes]]]] = {}
        self._delivered: asyncio.Queue[tuple[bytes, float]] = asyncio.Queue(MAX_UNANSWERED)
        self._tasks: list[asyncio.Task[None]] = []

    async def bind(self, role: str = "transceiver", url: str = "", cut: bool = False) -> None:
        url = url or settings.VAE_SMPP_URL
        centre = urlsplit(url)
        tls = tls_context() if centre.scheme == "smpps" else None
        try:
            async with asyncio.timeout(settings.VAE_SMPP_TIMEOUT):
                reader, self.writer = await asyncio.open_connection(
                    centre.hostname, centre.port or 2775, ssl=tls
                )
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "verify_message", "") or type(error).__name__
            raise Broken(f"Cannot connect to {centre.hostname}: {cause}") from None
        self._start(self._read(reader))
        self._start(self._answer_deliveries())
        try:
            status, _ = await self.request(f"bind_{role}", **(login.cut if cut else login.whole)(url))
        except Broken as error:
            raise NotBound(str(error)) from None
        if status:
            problem = f"The SMS centre refuses the bind: {describe(status)}"
            if (role, status) == ("transceiver", consts.SMPP_ESME_RINVCMDID):
                problem += ". It may need VAE_SMPP_BIND=separate"
            raise NotBound(problem, status)
        self._is_bound = True
        self._start(self._keep_alive())

    async def close(self) -> None:
        if self._is_bound and not self.problem:
            await self._finish_deliveries()
            with contextlib.suppress(Broken, TimeoutError):
                await asyncio.wait_for(self.request("unbind"), PARTING)
        if self.writer and self.writer.transport.get_write_buffer_size():
            self.writer.transport.abort()  # Closing would wait for a centre that no longer reads.
        elif self.writer:
            self.writer.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def request(self, name: str, **fields: Any) -> tuple[int, bytes]:
        """The status and the body of the response."""
        if self.problem or not self.writer:
            raise Broken(self.problem)
        self.writer.write(pdus.write(name, number := next(self._numbers), **fields))
        response = asyncio.get_running_loop().create_future()
        self._awaited[number] = (command_codes.get_command_code(name) | RESPONSE, response)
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

    def _start(self, job: Awaitable[None]) -> None:
        self._tasks.append(asyncio.create_task(self._until_broken(job)))

    async def _until_broken(self, job: Awaitable[None]) -> None:
        try:
            await job
        except Broken as error:
            self.problem = self.problem or str(error)
        except (OSError, EOFError):
            self.problem = self.problem or "The SMS centre has closed the connection"
        finally:
            self.problem = self.problem or "The session has ended"
            for _, response in self._awaited.values():
                response.cancel()

    async def _read(self, reader: asyncio.StreamReader) -> None:
        while True:
            length, kind, status, number = HEADER.unpack(header := await reader.readexactly(HEADER.size))
            if not HEADER.size <= length <= MAX_PDU:
                # There is no telling where the next PDU starts. The nack keeps this one from coming again.
                self._respond(GENERIC_NACK, number, consts.SMPP_ESME_RINVCMDLEN)
                raise Broken("What the SMS centre sends is not SMPP")
            body = await reader.readexactly(length - HEADER.size)
            if kind & RESPONSE:
                self._answered(kind, number, status, body)
            elif kind in (DELIVER_SM, DATA_SM):
                if self._is_parting or self._delivered.full():
                    self._respond(kind, number, consts.SMPP_ESME_RX_T_APPN, b"\0")
                else:
                    self._delivered.put_nowait((header + body, time.monotonic()))
            elif kind == ENQUIRE_LINK:
                self._respond(kind, number)
            elif kind == UNBIND:
                if self._is_parting:
                    self._respond(kind, number)
                else:
                    self._is_parting = True
                    self._start(self._unbound(number))
            elif kind not in (ALERT_NOTIFICATION, OUTBIND):  # Those two have no response.
                self._respond(GENERIC_NACK, number, consts.SMPP_ESME_RINVCMDID)

    def _answered(self, kind: int, number: int, status: int, body: bytes) -> None:
        expected, response = self._awaited.get(number, (0, None))
        if kind == GENERIC_NACK:
            status = status or consts.SMPP_ESME_RUNKNOWNERR
        if response and not response.done() and (kind == expected or status):
            response.set_result((status, body))

    async def _unbound(self, number: int) -> None:
        await self._finish_deliveries()
        self._respond(UNBIND, number)
        raise Broken("The SMS centre has unbound")

    async def _finish_deliveries(self) -> None:
        """The centre would repeat an SMS that we have stored and not answered."""
        self._is_parting = True
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._delivered.join(), PARTING)

    async def _answer_deliveries(self) -> None:
        while True:
            raw, arrived_at = await self._delivered.get()
            _, kind, _, number = HEADER.unpack_from(raw)
            self._respond(kind, number, await self._status_for(raw, arrived_at), b"\0")
            self._delivered.task_done()

    async def _status_for(self, raw: bytes, arrived_at: float) -> int:
        """The centre keeps what we have not answered, or have answered with a temporary error."""
        try:
            pdu = pdus.read(raw)
        except UNREADABLE as error:
            logger.warning("SMS gateway: Refused a PDU that cannot be read: %s", error)
            return consts.SMPP_ESME_RX_P_APPN
        pdu.arrived_at = arrived_at
        try:
            return await self.deliver(pdu)
        except OUTAGE:
            pass
        except Exception:
            logger.exception("SMS gateway: Cannot store what the SMS centre delivers")
        return consts.SMPP_ESME_RX_T_APPN

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(settings.VAE_SMPP_KEEP_ALIVE)
            status, _ = await self.request("enquire_link")
            if status == consts.SMPP_ESME_RINVBNDSTS:
                raise Broken(LOST_BIND)
