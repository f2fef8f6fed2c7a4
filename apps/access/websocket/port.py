"""The link's port. A connection that brings no request is gone after three times VAE_BODY_TIMEOUT.

aiohttp's own limit begins after the TLS handshake, which may take 60 s, and ends in a TLS shutdown that waits
30 s for the peer. A shorter shutdown would cut off the end of slow downloads.
"""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable
from typing import cast

from aiohttp import web
from aiohttp.http import HttpProcessingError
from django.conf import settings


class Port:
    def __init__(self) -> None:
        self.silent: dict[web.RequestHandler, asyncio.TimerHandle] = {}

    async def listen(self, runner: web.AppRunner) -> asyncio.Server:
        def accept() -> web.RequestHandler:
            handler = cast(web.Server, runner.server)()
            if tls:
                self._look_later(handler, None, 3)
            return handler

        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        tls = _tls()
        return await asyncio.get_running_loop().create_server(
            accept,
            settings.VAE_HOST,
            settings.VAE_LINK_PORT,
            backlog=4096,
            ssl=tls,
            ssl_handshake_timeout=2 * settings.VAE_BODY_TIMEOUT if tls else None,
        )

    @web.middleware
    async def note_request(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if timer := self.silent.pop(request.protocol, None):
            timer.cancel()
        return await handler(request)

    def _look_later(
        self, handler: web.RequestHandler, transport: asyncio.Transport | None, looks: int
    ) -> None:
        """A handler has its transport only from the handshake to aiohttp's limit. One look falls there."""
        transport = transport or handler.transport
        if looks:
            self.silent[handler] = asyncio.get_running_loop().call_later(
                settings.VAE_BODY_TIMEOUT, self._look_later, handler, transport, looks - 1
            )
            return
        del self.silent[handler]
        if transport:
            transport.abort()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request gets 400. aiohttp would also log a traceback that quotes it, tokens included."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _tls() -> ssl.SSLContext | None:
    if not settings.VAE_TLS_CERT:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(settings.VAE_TLS_CERT, settings.VAE_TLS_KEY)
    return context
