"""aiohttp's connector, for peers that send more than their answer, or whose address changes.

aiohttp drops an answer if what follows it in the same read is not HTTP, and keeps a busy connection for ever.
"""

import asyncio
import re
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.client_reqrep import ConnectionKey
from aiohttp.connector import Connection

from apps.core.outbox.dialling import is_old

NO_BODY = (204, 304)  # They end with their head, whatever it says (RFC 9112 section 6.3).
DNS_CACHE = 10
DISTRUST = 300.0  # So long, a peer that has sent surplus bytes gets a connection for each request.
MAX_DISTRUSTED = 10_000
_BLANK_LINE = re.compile(rb"^\r?\n", re.MULTILINE)  # Or the end of a line that began in the read before.


def announces_surplus(status: int, headers: Mapping[str, str]) -> bool:
    """Whether a body may follow an answer that can have none. It would be read as the next answer."""
    return status in NO_BODY and (headers.get("Content-Length", "0") != "0" or "Transfer-Encoding" in headers)


class _Handler(ResponseHandler):
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.opened_at = time.monotonic()
        self.on_surplus: Callable[[], None] = lambda: None
        self._awaits_head = False
        self._body: aiohttp.StreamReader | None = None

    def set_response_params(self, **options: Any) -> None:
        """Called before each request."""
        self._awaits_head, self._body = True, None
        super().set_response_params(**options)

    def data_received(self, data: bytes) -> None:
        """Parses the head by itself, so that it stands whatever follows."""
        start = 0
        for blank_line in _BLANK_LINE.finditer(data) if self._awaits_head else ():
            super().data_received(data[start : blank_line.end()])
            start = blank_line.end()
            if not self._awaits_head or self.exception():
                break
        if not start or (start < len(data) and not self.exception()):
            super().data_received(data[start:])
        if self.exception():
            self.on_surplus()
            if self._body and not self._body.is_eof():  # Its reader would wait for the time limit.
                self._body.set_exception(aiohttp.ClientPayloadError())

    def feed_data(self, data: Any, size: int = 0) -> None:
        """Called with each head that has been parsed."""
        head, body = data
        if not self._awaits_head:  # The next request would take it for its own answer.
            self.on_surplus()
            self.close()
            return
        if head.code >= 200:
            self._awaits_head, self._body = False, body
        if announces_surplus(head.code, head.headers):
            self.force_close()
        super().feed_data(data, size)


class Connector(aiohttp.TCPConnector):
    def __init__(self, **options: Any) -> None:
        super().__init__(ttl_dns_cache=DNS_CACHE, **options)
        self._factory: Any = partial(_Handler, loop=asyncio.get_running_loop())
        self._distrusted_until: dict[ConnectionKey, float] = {}

    async def connect(self, req: aiohttp.ClientRequest, *arguments: Any, **options: Any) -> Connection:
        connection = await super().connect(req, *arguments, **options)
        handler, key = cast(_Handler, connection.protocol), req.connection_key
        handler.on_surplus = partial(self._distrust, key)
        if is_old(handler.opened_at) or time.monotonic() < self._distrusted_until.get(key, 0):
            handler.force_close()  # After this answer.
        return connection

    def _distrust(self, key: ConnectionKey) -> None:
        if len(self._distrusted_until) >= MAX_DISTRUSTED:
            self._distrusted_until.clear()
        self._distrusted_until[key] = time.monotonic() + DISTRUST
