"""A WebSocket that comes back by itself."""

import asyncio
import contextlib
import logging
import random
import socket
import time
from collections.abc import Callable, Sequence
from itertools import count

import aiohttp

from vaeclient.client import BUSY, Client
from vaeclient.errors import NETWORK_FAULTS, Closed, Problem, Replaced, Unreachable, VaeError, describe
from vaeclient.pauses import Pauses, retry_after

logger = logging.getLogger("vaeclient")

Socket = aiohttp.ClientWebSocketResponse
StatusHook = Callable[[VaeError | None], object]

TRY_AGAIN, UNAUTHENTICATED, FORBIDDEN, ENDED, REPLACED = 1013, 4401, 4403, 4404, 4409
HEARTBEAT = 20.0
STEADY = 5.0  # A connection that ends sooner does not shorten the pauses.
MAX_INCOMING = 16 * 1024 * 1024


class Hangup(Unreachable):
    def __init__(self, code: int | None, reason: str) -> None:
        super().__init__(f"The connection was closed with code {code}. {reason}".strip())
        self.code, self.reason = code, reason


class LastingSocket:
    """A subclass says in `_converse` what happens on one connection, and calls `_ready` once it works."""

    final_statuses: Sequence[int] = ()  # Of the handshake. Others may come from a proxy during a deployment.

    def __init__(
        self,
        client: Client,
        urls: Sequence[str],
        on_end: Callable[[BaseException], None],
        on_status: StatusHook | None,
    ) -> None:
        self.client, self.urls = client, urls
        self.connected = False
        self._on_end, self._on_status = on_end, on_status
        self._socket: Socket | None = None
        self._task: asyncio.Task[None] | None = None
        self._opened: asyncio.Future[None] | None = None
        self._ready_at: float | None = None

    async def _converse(self, socket: Socket) -> None:
        raise NotImplementedError

    async def open(self) -> None:
        self._opened = asyncio.get_running_loop().create_future()
        self._task = asyncio.create_task(self._run(self._opened))
        await self._opened

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def drop(self) -> None:
        """Without a closing handshake, for which a dead network would keep us waiting."""
        if self._socket and (raw := self._socket.get_extra_info("socket")):
            with contextlib.suppress(OSError), socket.fromfd(raw.fileno(), raw.family, raw.type) as same:
                same.shutdown(socket.SHUT_RDWR)

    def _ready(self) -> None:
        self.connected, self._ready_at = True, time.monotonic()
        if self._opened and not self._opened.done():
            self._opened.set_result(None)
        self._tell(None)

    def _tell(self, fault: VaeError | None) -> None:
        if self._on_status is not None:
            self._on_status(fault)
        elif fault:
            logger.warning("%s Trying again.", fault)

    async def _run(self, opened: asyncio.Future[None]) -> None:
        try:
            await self._keep_up(opened)
        except Exception as error:
            if opened.done():
                self._on_end(error)
            else:
                opened.set_exception(error)

    async def _keep_up(self, opened: asyncio.Future[None]) -> None:
        client = self.client
        pauses, impatient_at = Pauses(client.longest_pause), time.monotonic() + client.patience
        for turn in count(random.randrange(len(self.urls))):
            self._ready_at = None
            try:
                await self._connect(self.urls[turn % len(self.urls)])
            except (Unreachable, Problem) as fault:
                busy = isinstance(fault, Problem) and fault.status in BUSY
                if isinstance(fault, Problem) and not busy and fault.status < 500 and fault.status != 401:
                    raise
                if self._ready_at and time.monotonic() - self._ready_at > STEADY:
                    pauses = Pauses(client.longest_pause)
                pause = pauses.draw(fault.retry_after if isinstance(fault, Problem) else 0.0)
                hopeful = busy and time.monotonic() + pause < impatient_at
                if not (opened.done() or client.wait_for_server or hopeful):
                    raise
                self._tell(fault)
            await asyncio.sleep(pause)

    async def _connect(self, url: str) -> None:
        """Never returns: its exception says how the connection ended."""
        client = self.client
        authorization = await client.authorization(url)
        try:
            self._socket = await client.session.ws_connect(
                url,
                headers=authorization,
                proxy=client.proxy_for(url),
                heartbeat=HEARTBEAT,
                timeout=aiohttp.ClientWSTimeout(ws_close=2),
                max_msg_size=MAX_INCOMING,
            )
            try:
                await self._converse(self._socket)
            finally:
                self.connected = False
                await self._hang_up(self._socket)
        except aiohttp.WSServerHandshakeError as error:
            text = f"{describe(error)}, at {url}."
            if error.status == 401:
                client.drop_token(authorization)
            if error.status in (*BUSY, *self.final_statuses):
                raise Problem({"status": error.status, "detail": text}, retry_after(error.headers)) from None
            raise Unreachable(text) from None
        except NETWORK_FAULTS as error:
            raise Unreachable(f"{describe(error)}, for {url}.") from None
        except Problem as problem:
            if problem.status == 401:
                client.drop_token(authorization)
            raise
        except Hangup as hangup:
            if hangup.code == UNAUTHENTICATED:
                client.drop_token(authorization)
            elif hangup.code == TRY_AGAIN:
                raise Problem({"status": 503, "detail": str(hangup)}) from None
            elif hangup.code in (FORBIDDEN, ENDED, REPLACED):
                ending = Replaced if hangup.code == REPLACED else Closed
                raise ending(hangup.reason or str(hangup), hangup.code) from None
            raise

    async def _hang_up(self, socket: Socket) -> None:
        try:
            async with asyncio.timeout(3):  # aiohttp's own limit leaves out the wait for room to write.
                await socket.close()
        except TimeoutError:
            self.drop()
        finally:
            self._socket = None


async def read(socket: Socket) -> str | bytes:
    message = await socket.receive()
    if message.type in (aiohttp.WSMsgType.TEXT, aiohttp.WSMsgType.BINARY):
        return message.data
    if message.type == aiohttp.WSMsgType.CLOSE:
        raise Hangup(message.data, message.extra or "")
    raise Hangup(1006, "")


class Outgoing:
    """What waits to be written. A frame replaces a waiting one with the same key, and takes its place."""

    def __init__(self) -> None:
        self.frames: dict[object, str | bytes] = {}
        self._filled, self._empty = asyncio.Event(), asyncio.Event()

    def put(self, key: object, frame: str | bytes) -> None:
        self.frames[key] = frame
        self._empty.clear()
        self._filled.set()

    async def write_to(self, socket: Socket) -> None:
        with contextlib.suppress(*NETWORK_FAULTS):  # The reader meets the same fault.
            while True:
                while self.frames:
                    frame = self.frames.pop(next(iter(self.frames)))
                    await (socket.send_str(frame) if isinstance(frame, str) else socket.send_bytes(frame))
                self._filled.clear()
                self._empty.set()
                await self._filled.wait()

    async def flush(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2):
                await self._empty.wait()
