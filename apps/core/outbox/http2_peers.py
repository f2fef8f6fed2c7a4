"""Finds the peers that take only HTTP/2, and keeps their connections.

HTTP/1.1 comes first because it costs us much less. A request goes out again only once the peer has greeted us
in HTTP/2, and cannot have acted on the first one.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field

import aiohttp

from apps.core.outbox.dialling import BROKEN, Dialler, Route, status_in
from apps.core.outbox.failures import Failure, certificate_rejected
from apps.core.outbox.http2 import Connection, Http1Required, Request, Response, Unprocessed

MEMORY = 300.0  # Then HTTP/1.1 is tried again.
ROOM_WAIT = 0.5  # Then another connection is opened, so that requests that hang block no others.
MAX_REFUSALS = 3
WRONG_VERSION = (426, 505)


def may_be_refusal(error: Exception) -> bool:
    """Frames in place of an answer, a TLS alert, or a close or reset at any point."""
    if isinstance(error, aiohttp.ClientConnectorError):
        return isinstance(error, aiohttp.ClientConnectorSSLError) or isinstance(
            error.os_error, ConnectionResetError
        )
    hung_up = isinstance(error, aiohttp.ClientConnectionError) and not isinstance(error, TimeoutError)
    return hung_up or isinstance(error, aiohttp.ClientResponseError)


def is_refusal(response: aiohttp.ClientResponse) -> bool:
    """Older versions of Node answer the wrong ALPN protocol with a 403 in HTTP/1.0."""
    node = (403, aiohttp.HttpVersion10, "https")
    return (
        response.status in WRONG_VERSION or (response.status, response.version, response.url.scheme) == node
    )


@dataclass
class Peer:
    connections: list[Connection] = field(default_factory=list)
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    opening: asyncio.Task[bool] | None = None
    expiry: asyncio.TimerHandle | None = None
    answers: int = 0


class Http2Peers:
    def __init__(self, dialler: Dialler) -> None:
        self.known: dict[Route, Peer] = {}
        self._dialler = dialler
        self._discoveries: dict[tuple[Route, bool], asyncio.Task[bool]] = {}
        self._tasks: set[asyncio.Task] = set()

    async def discover(self, route: Route, seconds: float, refused: bool) -> bool:
        """Whether the peer needs HTTP/2. `refused` means that it has said so, and not just hung up."""
        if route in self.known:
            return True
        key = (route, refused)
        if key not in self._discoveries:
            self._discoveries[key] = self._keep(asyncio.create_task(self._discover(route, seconds, refused)))
            self._discoveries[key].add_done_callback(lambda _: self._discoveries.pop(key))
        return await asyncio.shield(self._discoveries[key])

    async def send(self, route: Route, request: Request, seconds: float) -> Response | None:
        """None if the peer does not take HTTP/2, and has not taken this request."""
        refusals = 0
        while peer := self.known.get(route):
            answers = peer.answers
            try:
                if not (connection := await self._find_room(route, peer, seconds)):
                    break
                response = await connection.send(request)
            except Http1Required:
                break
            except Unprocessed:
                # While it answers others, it only limits the requests on one connection.
                refusals = refusals + 1 if peer.answers == answers else 0
                if refusals == MAX_REFUSALS:
                    raise Failure("It takes no requests over HTTP/2 for now") from None
                continue
            peer.answers += 1
            if response.status not in WRONG_VERSION:
                return response
            response.release()
            break
        self._forget(route)
        return None

    async def close(self) -> None:
        for route in list(self.known):
            self._forget(route)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _keep(self, task: asyncio.Task) -> asyncio.Task:
        """For work that several requests share. All of them may have left when it fails."""
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return task

    def _forget(self, route: Route) -> None:
        if peer := self.known.pop(route, None):
            if peer.expiry:
                peer.expiry.cancel()
            for connection in peer.connections:
                connection.retire()

    async def _discover(self, route: Route, seconds: float, refused: bool) -> bool:
        peer = Peer()
        try:
            with contextlib.suppress(*BROKEN):
                async with asyncio.timeout(seconds / 2):
                    if await self._open(route, peer, seconds) and (
                        refused or await self._refuses_http1(route)
                    ):
                        self._remember(route, peer)
        finally:
            self._close_if_forgotten(route, peer)
        return route in self.known

    def _remember(self, route: Route, peer: Peer) -> None:
        if self.known.setdefault(route, peer) is peer:
            peer.expiry = asyncio.get_running_loop().call_later(MEMORY, self._forget, route)

    def _close_if_forgotten(self, route: Route, peer: Peer) -> None:
        if self.known.get(route) is not peer:
            for connection in peer.connections:
                connection.retire()

    async def _refuses_http1(self, route: Route) -> bool:
        """A peer of both protocols may have acted on a request before it hung up. This one is harmless."""
        reader, writer = await self._dialler.connect(route)
        try:
            await self._dialler.secure(writer, route.origin, "http/1.1")
            writer.write(
                f"OPTIONS * HTTP/1.1\r\nHost: {route.origin.host_port_subcomponent}\r\n\r\n".encode()
            )
            head = await reader.read(5)  # A frame may be all that comes, and is shorter than a status line.
            return head[:1] != b"H" or status_in(head + await reader.readexactly(7)) in (None, *WRONG_VERSION)
        except BROKEN:
            return True
        finally:
            writer.transport.abort()

    async def _open(self, route: Route, peer: Peer, seconds: float) -> bool:
        """Adds a connection. It leaves half of a request's time for the other protocol."""
        try:
            async with asyncio.timeout(seconds / 2):
                connection = await self._greet(route, peer.changed.set)
        except ssl.SSLCertVerificationError as error:
            raise Failure(certificate_rejected(error)) from None
        except BROKEN:
            return False
        if connection and connection.reading:
            self._keep(connection.reading)
            peer.connections = [each for each in peer.connections if each.usable] + [connection]
        return connection is not None

    async def _greet(self, route: Route, on_change: Callable[[], None]) -> Connection | None:
        reader, writer = await self._dialler.connect(route)
        greeted = None
        try:
            await self._dialler.secure(writer, route.origin, "h2")
            connection = Connection(reader, writer, on_change)
            greeted = connection if await connection.greet() else None
        finally:
            if not greeted:
                writer.transport.abort()
        return greeted

    async def _find_room(self, route: Route, peer: Peer, seconds: float) -> Connection | None:
        loop = asyncio.get_running_loop()
        patience = loop.time() + ROOM_WAIT
        while not (free := next((each for each in peer.connections if each.has_room), None)):
            if self.known.get(route) is not peer:
                raise Unprocessed
            if _is_busy(peer) and loop.time() < patience:
                peer.changed.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(patience):
                        await peer.changed.wait()
                continue
            if not peer.opening or peer.opening.done():
                peer.opening = self._keep(asyncio.create_task(self._open(route, peer, seconds)))
                peer.opening.add_done_callback(lambda _: self._close_if_forgotten(route, peer))
            opened = await asyncio.shield(peer.opening)
            if not (_is_busy(peer) or any(each.has_room for each in peer.connections)):
                if opened:
                    raise Unprocessed  # It sent GOAWAY at once, or allows no streams.
                return None
            patience = loop.time() + (0 if opened else ROOM_WAIT)
        return free


def _is_busy(peer: Peer) -> bool:
    return any(connection.usable and connection.streams for connection in peer.connections)
