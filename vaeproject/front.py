"""Takes requests on Granian's event loop, and hands them to Django's threads once they are whole.

Under plain WSGI a thread waits for its request's body, so a few slow senders would stop the server, and
nothing could refuse a request before it has queued.
"""

import asyncio
import contextlib
import io
import sys
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import orjson
from django.conf import settings
from granian.rsgi import ProtocolClosed

from apps.core.runtime.monitoring import metrics
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from vaeproject import groups, idle, wsgi

SMALL = 16 * 1024  # A body that is read in one piece.
MAX_BUFFERED = 64 * 1024 * 1024  # All larger bodies together.
MAX_REQUESTS = 4096  # Arriving, waiting or being served.
MAX_IDLE = min(30.0, 3 * settings.VAE_BODY_TIMEOUT)  # For a connection without a request.
MAX_WAIT = 5.0  # For a thread. A request that has waited longer is refused, since its sender may have left.

Headers = list[tuple[str, str]]


class Upload(io.RawIOBase):
    """A console upload, which is read only once Django has found that an operator sends it."""

    def __init__(self, pieces: AsyncIterator[bytes]) -> None:
        self.pieces, self.loop, self.rest = pieces, asyncio.get_running_loop(), b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.rest = self.rest or asyncio.run_coroutine_threadsafe(self._next(), self.loop).result()
        piece, self.rest = self.rest[: len(buffer)], self.rest[len(buffer) :]
        buffer[: len(piece)] = piece
        return len(piece)

    async def _next(self) -> bytes:
        async with asyncio.timeout(settings.VAE_BODY_TIMEOUT):
            return await anext(self.pieces, b"")


class Front:
    def __init__(self) -> None:
        self.threads = ThreadPoolExecutor(settings.VAE_WEB_THREADS, thread_name_prefix="web")
        self.groups = groups.Groups(MAX_WAIT)
        self.requests = self.queued = self.buffered = 0
        self.connections = idle.Connections(settings.VAE_PORT, MAX_IDLE)

    def __rsgi_init__(self, loop: Any) -> None:
        metrics.flush_in_background()
        self.watcher = loop.create_task(self.connections.watch())

    def __rsgi_del__(self, loop: Any) -> None:
        self.watcher.cancel()
        loop.run_until_complete(asyncio.wait([self.watcher]))
        self.threads.shutdown()
        loop.run_until_complete(self.groups.database.close())
        metrics.flush()

    async def __rsgi__(self, scope: Any, protocol: Any) -> None:
        self.requests += 1
        held, connection = [0], self.connections.begin(scope.client)
        try:
            # On a connection that we have just closed, the answer would be lost, so nothing may be done.
            if self.requests > MAX_REQUESTS or connection.closed:
                raise _busy()
            environ = _environ(scope)
            environ["wsgi.input"] = await self._body(environ, protocol, held)
            await self._answer(environ, protocol, connection)
        except Problem as problem:
            metrics.count_request("refused", problem.status)
            headers = [("content-type", problems.MEDIA_TYPE), *problem.headers.items()]
            if problem.status != 503 or held[0] < 0:  # Part of the body is unread.
                headers += [("connection", "close")] if scope.http_version.startswith("1") else []
            protocol.response_bytes(problem.status, headers, orjson.dumps(problem.details()))
        except ProtocolClosed:
            pass
        finally:
            self.requests -= 1
            self.connections.end(connection)
            self.buffered -= abs(held[0])

    async def _body(self, environ: dict[str, Any], protocol: Any, held: list[int]) -> Any:
        """`held` counts its bytes against MAX_BUFFERED, and is negative while some are unread."""
        declared = int(environ["CONTENT_LENGTH"]) if "CONTENT_LENGTH" in environ else None
        if not declared and environ["REQUEST_METHOD"] not in ("POST", "PUT", "PATCH"):
            return io.BytesIO()
        if declared and declared > settings.VAE_MAX_BODY:
            if environ["PATH_INFO"].startswith("/admin/"):
                return io.BufferedReader(Upload(aiter(protocol)))
            raise problems.too_large(settings.VAE_MAX_BODY)
        try:
            async with asyncio.timeout(settings.VAE_BODY_TIMEOUT):
                small = declared is not None and declared <= SMALL
                body = await protocol() if small else await self._pieces(protocol, held)
        except TimeoutError:
            raise Problem(408, f"The body did not arrive within {settings.VAE_BODY_TIMEOUT:g} s.") from None
        if declared not in (None, len(body)):
            raise problems.malformed("The body broke off.")
        environ["CONTENT_LENGTH"] = str(len(body))  # Django reads a body without a length as empty.
        return io.BytesIO(body)

    async def _pieces(self, protocol: Any, held: list[int]) -> bytes:
        body = bytearray()
        async for piece in protocol:
            body += piece
            self.buffered += len(piece)
            held[0] = -len(body)
            if len(body) > settings.VAE_MAX_BODY:
                raise problems.too_large(settings.VAE_MAX_BODY)
            if self.buffered > MAX_BUFFERED:
                raise _busy()
        held[0] = len(body)
        return bytes(body)

    async def _answer(self, environ: dict[str, Any], protocol: Any, connection: idle.Connection) -> None:
        run = asyncio.get_running_loop().run_in_executor
        if environ["PATH_INFO"] == "/healthz":  # A busy process is alive.
            status, headers, content = await run(None, _serve, environ, time.monotonic())
        elif self.queued >= settings.VAE_WEB_QUEUE + settings.VAE_WEB_THREADS:
            raise _busy()
        else:
            self.queued += 1
            try:
                status, headers, content = await self._in_turn(environ)
            finally:
                self.queued -= 1
        if isinstance(content, bytes):
            connection.unsent += len(content)
            protocol.response_bytes(status, headers, content)
            return
        with contextlib.closing(content):
            stream, pieces = protocol.response_stream(status, headers), iter(content)
            while (piece := await run(self.threads, next, pieces, None)) is not None:
                connection.unsent += len(piece)
                await stream.send_bytes(piece)

    async def _in_turn(self, environ: dict[str, Any]) -> tuple[int, Headers, Any]:
        queued_at, body = time.monotonic(), environ["wsgi.input"]
        found = isinstance(body, io.BytesIO) and self.groups.find(environ, body.getvalue())
        if found and (response := await found[0].answer(found[1])) is not None:
            return response.status_code, list(response.items()), response.content
        return await asyncio.get_running_loop().run_in_executor(self.threads, _serve, environ, queued_at)


def _busy() -> Problem:
    return problems.unavailable("The server has more requests than it can serve. Try again.")


def _environ(scope: Any) -> dict[str, Any]:
    environ = {
        "REQUEST_METHOD": scope.method,
        "PATH_INFO": scope.path.encode().decode("latin-1"),
        "QUERY_STRING": scope.query_string,
        "SERVER_PROTOCOL": f"HTTP/{scope.http_version}",
        "SERVER_NAME": settings.VAE_HOST,
        "SERVER_PORT": str(settings.VAE_PORT),
        "REMOTE_ADDR": scope.client.rpartition(":")[0].strip("[]"),
        "wsgi.url_scheme": "https" if settings.VAE_TLS_PROXY else scope.scheme,
        "wsgi.errors": sys.stderr,
    }
    for name, value in scope.headers.items():
        if "_" not in name:  # It could pass for the same name with a hyphen.
            key = name.upper().replace("-", "_")
            key = key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"
            if key in environ and key.startswith("HTTP_"):
                value = environ[key] + ("; " if name == "cookie" else ",") + value
            environ[key] = value
    if scope.authority:
        environ.setdefault("HTTP_HOST", scope.authority)
    return environ


def _serve(environ: dict[str, Any], queued_at: float) -> tuple[int, Headers, Any]:
    if time.monotonic() - queued_at > MAX_WAIT:
        raise _busy()
    headers: Headers = []
    response: Any = wsgi.application(environ, lambda _, given: headers.extend(given))  # type: ignore[arg-type]
    headers = [(name, value.strip()) for name, value in headers]
    if response.streaming and environ["REQUEST_METHOD"] != "HEAD":
        response.block_size = 256 * 1024
        return response.status_code, headers, response
    with contextlib.closing(response):
        return response.status_code, headers, b"" if environ["REQUEST_METHOD"] == "HEAD" else response.content


application = Front()
