"""Kept HTTP/1.1 connections to the peers that have taken a request from aiohttp, at a third of its cost.

llhttp reads the answers, as it does in aiohttp. Proxies, downloads and the words for a connection that cannot
be opened are left to aiohttp.
"""

import asyncio
import contextlib
import re
import time
from functools import lru_cache
from typing import Any, Self

import aiohttp
import httptools
from multidict import CIMultiDict
from yarl import URL

from apps.core.outbox.connector import announces_surplus
from apps.core.outbox.dialling import Dialler, is_old
from apps.core.outbox.egress import Refused
from apps.core.outbox.http2 import IDLE, Request

MAX_ANSWER = 256 * 1024  # Bytes on the wire. What has come by then stands, and the connection ends.
MAX_PEERS = 10_000
CONTROL = re.compile(r"[\0-\x08\n-\x1f\x7f]")
# A request with any other header may have to replace one of those that `_start` writes.
ONLY = frozenset({"Content-Type", "Link", "webhook-id", "webhook-timestamp", "webhook-signature"})

Origin = tuple[str, str | None, int | None]


@lru_cache(maxsize=MAX_PEERS)
def _start(method: str, url: URL) -> tuple[Origin, str]:
    """The part of the head that each request to this URI has."""
    fields = Request(method, url, {}, None, aiohttp.ClientTimeout()).fields()
    lines = [f"{name.decode().title()}: {value.decode()}\r\n" for name, value in fields if name[:1] != b":"]
    head = f"{method} {url.raw_path_qs} HTTP/1.1\r\nHost: {url.host_port_subcomponent}\r\n{''.join(lines)}"
    return (url.scheme, url.raw_host, url.port), head


class Connection(asyncio.Protocol):
    """It is also its current response, with those parts of aiohttp's that the door uses."""

    transport: Any
    url: URL

    def __init__(self, peer: "Peer") -> None:
        self.peer, self.loop = peer, asyncio.get_running_loop()
        self.parser = httptools.HttpResponseParser(self)
        self.parser.set_dangerous_leniencies(  # Those that aiohttp has for answers.
            lenient_headers=True, lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True
        )
        self.changed: asyncio.Future[None] | None = None
        self.is_asked = self.is_lost = self.is_garbled = False
        self.is_fresh = True  # It has been used since its peer's last tidying.
        self.opened_at = time.monotonic()
        self._reset()

    def _reset(self) -> None:
        self.status, self.received, self.body = 0, 0, b""
        self.headers: CIMultiDict[str] = CIMultiDict()
        self.ended = self.reusable = False

    async def ask(self, url: URL, message: bytes) -> Self:
        self._reset()
        self.url, self.is_asked, self.is_fresh = url, True, True
        try:
            self.transport.write(message)
            while not self.status:
                await self._wait()
        except BaseException:
            self.transport.abort()
            raise
        return self

    def _wait(self) -> asyncio.Future[None]:
        if self.is_lost and self.status:
            raise aiohttp.ClientPayloadError
        if self.is_lost and self.is_garbled:
            raise aiohttp.ClientResponseError(None, ())  # type: ignore[arg-type]
        if self.is_lost:
            raise aiohttp.ServerDisconnectedError
        self.changed = self.loop.create_future()
        return self.changed

    def _stir(self) -> None:
        if self.changed and not self.changed.done():
            self.changed.set_result(None)

    # The transport's calls

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.received += len(data)
        try:
            self.parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.is_garbled = self.peer.is_odd = True
        if self.is_garbled or self.received > MAX_ANSWER or not self.is_asked:
            self.reusable = False
            self.transport.abort()
        self._stir()

    def connection_lost(self, error: Exception | None) -> None:
        framed = "Content-Length" in self.headers or "Transfer-Encoding" in self.headers
        self.ended |= bool(self.status) and (not framed or self.received > MAX_ANSWER)
        self.is_lost = True
        self.peer.idle.pop(self, None)
        self._stir()

    # The parser's calls

    def on_message_begin(self) -> None:
        if self.status and self.is_asked:
            raise ValueError("A second answer")

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.add(name.decode("latin-1"), value.decode(errors="surrogateescape").strip(" \t"))

    def on_headers_complete(self) -> None:
        if (status := self.parser.get_status_code()) >= 200:
            self.status = status
        else:
            self.headers.clear()

    def on_body(self, piece: bytes) -> None:
        self.body += piece

    def on_message_complete(self) -> None:
        if self.status:
            self.ended = True
            self.reusable = self.parser.should_keep_alive() and not (
                announces_surplus(self.status, self.headers) or is_old(self.opened_at)
            )

    # As a response

    @property
    def version(self) -> aiohttp.HttpVersion:
        return aiohttp.HttpVersion10 if self.parser.get_http_version() == "1.0" else aiohttp.HttpVersion11

    @property
    def content(self) -> Self:
        return self

    def at_eof(self) -> bool:
        return self.ended and not self.body

    async def read(self, size: int) -> bytes:
        while not (self.body or self.ended):
            await self._wait()
        piece, self.body = self.body[:size], self.body[size:]
        return piece

    def release(self) -> None:
        if self.is_asked:
            self.is_asked = False
            if (
                self.reusable
                and not self.transport.is_closing()
                and not self.transport.get_write_buffer_size()
            ):
                self.peer.keep(self)
            else:
                self.transport.abort()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        self.release()


class Peer:
    def __init__(self) -> None:
        self.idle: dict[Connection, None] = {}
        self.timer: asyncio.TimerHandle | None = None
        self.is_odd = False  # It has sent what we could not read, and aiohttp perhaps can.

    def keep(self, connection: Connection) -> None:
        self.idle[connection] = None
        self.timer = self.timer or connection.loop.call_later(IDLE / 2, self._tidy)

    def _tidy(self) -> None:
        self.timer, idle, self.idle = None, self.idle, {}
        for connection in idle:
            if connection.is_fresh:
                connection.is_fresh = False
                self.keep(connection)
            else:
                connection.transport.close()

    def close(self) -> None:
        if self.timer:
            self.timer.cancel()
        while self.idle:
            self.idle.popitem()[0].transport.abort()


class KeptConnections:
    def __init__(self, dialler: Dialler) -> None:
        self._dialler = dialler
        self._peers: dict[Origin, Peer] = {}

    def learn(self, request: Request, response: aiohttp.ClientResponse) -> None:
        """From an answer that aiohttp got."""
        closes = "close" in response.headers.get("Connection", "").lower()
        if response.status < 300 and response.version == aiohttp.HttpVersion11 and not closes:
            if len(self._peers) >= MAX_PEERS:
                self._peers.pop(next(iter(self._peers))).close()
            self._peers.setdefault(_start(request.method, request.url)[0], Peer())

    async def send(self, request: Request) -> Connection | None:
        """None if nothing was sent, and it is left to aiohttp."""
        method, url, headers, body, _ = request
        origin, start = _start(method, url)
        peer = self._peers.get(origin)
        if not peer or peer.is_odd or body is None or not ONLY.issuperset(headers):
            return None
        if CONTROL.search("".join(headers.values())):
            return None
        if not (connection := await self._connection(peer, url)):
            self._peers.pop(origin, None)
            return None
        fields = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
        return await connection.ask(
            url, f"{start}{fields}Content-Length: {len(body)}\r\n\r\n".encode() + body
        )

    async def _connection(self, peer: Peer, url: URL) -> Connection | None:
        while peer.idle:
            if not (connection := peer.idle.popitem()[0]).transport.is_closing():
                return connection
        with contextlib.suppress(OSError, Refused):
            await self._dialler.attach(url, connection := Connection(peer))
            return None if connection.transport.is_closing() else connection
        return None

    def close(self) -> None:
        for peer in self._peers.values():
            peer.close()
