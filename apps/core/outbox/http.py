"""The one door for outbound HTTP: it guards the address, verifies TLS, and bounds time and size."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import AsyncIterator, Mapping
from email.utils import parsedate_to_datetime
from functools import lru_cache
from http import HTTPStatus
from typing import Any, NamedTuple

import aiohttp
import orjson
from aiohttp.abc import ResolveResult
from django.conf import settings
from yarl import URL

from apps.core.outbox.egress import EgressPolicy, Refused
from apps.core.runtime.tls import tls_context

MAX_REDIRECTS = 3
MAX_RESPONSE = 64 * 1024
FAULTS = (aiohttp.ClientError, OSError, Refused, ValueError)
PHRASES = {status.value: f"HTTP {status.value} {status.phrase}" for status in HTTPStatus}


class Failure(Exception):
    """No usable answer came. The reason is for operators, and holds no part of the URI but its host."""

    def __init__(self, reason: str, permanent: bool = False) -> None:
        super().__init__(reason)
        self.permanent = permanent


class Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes  # The first MAX_RESPONSE bytes.

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def passing(self) -> bool:
        """A fault that is worth another try."""
        return self.status in (408, 429) or self.status >= 500

    @property
    def summary(self) -> str:
        return PHRASES.get(self.status) or f"HTTP {self.status}"

    @property
    def document(self) -> dict[str, Any]:
        """The body, if it is a JSON object."""
        with contextlib.suppress(orjson.JSONDecodeError):
            if isinstance(value := orjson.loads(self.body), dict):
                return value
        return {}

    @property
    def explanation(self) -> str:
        """The summary, and the peer's own words."""
        words = self.document.get("detail") or self.document.get("cause") or self.document.get("message")
        return f"{self.summary}: {words[:200]}".replace("\0", " ") if isinstance(words, str) else self.summary

    @property
    def retry_after(self) -> float:
        value = self.headers.get("Retry-After", "").strip()
        try:
            if value.isdecimal():
                return min(float(value), 2.0**31)  # Enough digits would make it infinite.
            return parsedate_to_datetime(value).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0


class GuardedResolver(aiohttp.ThreadedResolver):
    """The connection goes to an address returned here, so a changed DNS answer meets the same check."""

    def __init__(self, policy: EgressPolicy) -> None:
        super().__init__()
        self.policy = policy

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        results = await super().resolve(host, port, family)
        if allowed := [result for result in results if self.policy.allows_address(result["host"], host)]:
            return allowed
        raise Refused(f"leads to {host}, whose addresses {self.policy.owner} does not allow")


class GuardedClient:
    def __init__(self, policy: EgressPolicy | None = None, certificate: str = "") -> None:
        try:
            tls = tls_context(certificate)
        except OSError:
            raise Failure(f"Cannot load our certificate from {certificate}") from None
        self.policy = policy or settings.VAE_EGRESS_ALLOW
        self._checked = lru_cache(maxsize=10_000)(self.policy.check)
        self._session = aiohttp.ClientSession(
            # No limit here: connections that hang would use it up. Callers limit each receiver.
            connector=aiohttp.TCPConnector(limit=0, resolver=GuardedResolver(self.policy), ssl=tls),
            cookie_jar=aiohttp.DummyCookieJar(),  # One client's cookies must not reach another's receiver.
            auto_decompress=False,
            headers={"User-Agent": "vae-server", "Accept-Encoding": "identity"},
            timeout=aiohttp.ClientTimeout(total=None),
        )

    async def close(self) -> None:
        await self._session.close()

    async def request(
        self, method: str, uri: str, headers: Mapping[str, str], body: bytes | None, seconds: float
    ) -> Answer:
        """`seconds` bounds the whole exchange, redirects included."""
        answer = None
        try:
            async with (
                asyncio.timeout(seconds),
                await self._open(method, uri, headers, data=body) as response,
            ):
                answer = Answer(response.status, response.headers, b"")
                content = b""
                while len(content) < MAX_RESPONSE and not response.content.at_eof():
                    content += await response.content.read(MAX_RESPONSE - len(content))
                return answer._replace(body=content) if content else answer
        except FAULTS as error:
            if answer:
                return answer  # The status stands even if its body breaks off.
            raise _failure(error, seconds) from None

    @contextlib.asynccontextmanager
    async def stream(
        self, uri: str, headers: Mapping[str, str], silence: float, seconds: float
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A GET whose body the caller reads and bounds, with at most `silence` between its pieces."""
        pauses = aiohttp.ClientTimeout(connect=silence, sock_read=silence)
        try:
            async with (
                asyncio.timeout(seconds) as whole,
                await self._open("GET", uri, headers, timeout=pauses) as response,
            ):
                yield response
        except FAULTS as error:
            if whole.expired():
                raise Failure(f"It took longer than the limit of {seconds:g} s") from None
            raise _failure(error, silence) from None

    async def _open(
        self, method: str, uri: str, headers: Mapping[str, str], **options: Any
    ) -> aiohttp.ClientResponse:
        """Follows 307 and 308 (TS 29.122 clause 5.2.10), or any redirect of a GET, and checks each hop."""
        url = self._checked(uri)
        redirects = (301, 302, 303, 307, 308) if method == "GET" else (307, 308)
        for _ in range(MAX_REDIRECTS + 1):
            response = await self._session.request(
                method, url, headers=headers, allow_redirects=False, **options
            )
            if response.status not in redirects or "Location" not in response.headers:
                return response
            async with response:
                target = self.policy.check(str(url.join(URL(response.headers["Location"]))))
            if (url.scheme, target.scheme) == ("https", "http"):
                raise Failure("Redirected from https to http", permanent=True)
            url = target
        raise Failure(f"More than {MAX_REDIRECTS} redirects", permanent=True)


def _failure(error: Exception, seconds: float) -> Failure:
    if isinstance(error, aiohttp.ClientError | OSError):
        return Failure(describe(error, seconds))
    return Failure(
        f"The URI {error if isinstance(error, Refused) else 'cannot be requested'}", permanent=True
    )


def describe(error: Exception, seconds: float) -> str:
    match error:
        case TimeoutError():
            return f"No answer within {seconds:g} s"
        case aiohttp.ClientConnectorCertificateError():
            return f"TLS certificate rejected: {getattr(error.certificate_error, 'verify_message', '')}"
        case aiohttp.ClientSSLError():
            return "TLS handshake failed"
        case aiohttp.ClientConnectorDNSError():
            return f"Cannot resolve {error.host}"
        case aiohttp.ClientConnectorError():
            cause = os.strerror(error.errno) if error.errno else "no address answered"
            return f"Cannot connect to {error.host}:{error.port}: {cause}"
        case aiohttp.ClientPayloadError():
            return "The answer broke off"
        case aiohttp.WSServerHandshakeError():
            return f"The answer is HTTP {error.status}, not a WebSocket"
        case aiohttp.ClientResponseError():
            return "The answer is not HTTP"
    return "Connection closed before an answer came"
