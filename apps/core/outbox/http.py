"""The one door for outbound HTTP: it guards the address, verifies TLS, and bounds time and size."""

import asyncio
import contextlib
import socket
import ssl
import time
from collections.abc import AsyncIterator, Mapping
from email.utils import parsedate_to_datetime
from functools import lru_cache
from typing import Any, NamedTuple, cast

import aiohttp
import orjson
from aiohttp.abc import AbstractResolver, ResolveResult
from django.conf import settings
from yarl import URL

from apps.core.outbox import http1, http2
from apps.core.outbox.codings import decode_start
from apps.core.outbox.connector import Connector
from apps.core.outbox.dialling import Dialler, Route
from apps.core.outbox.egress import EgressPolicy, Refused
from apps.core.outbox.failures import PHRASES, Failure, describe, phrase
from apps.core.outbox.http2 import HEADERS, Request
from apps.core.outbox.http2_peers import Http2Peers, is_refusal, may_be_refusal
from apps.core.outbox.proxies import Proxies, Proxy, is_from_proxy
from apps.core.runtime.network.tls import tls_context

__all__ = ["PHRASES", "Answer", "Failure", "GuardedClient", "GuardedResolver", "describe"]

MAX_REDIRECTS = 3
MAX_RESPONSE = 64 * 1024
FAULTS = (aiohttp.ClientError, OSError, Refused, ValueError)
NO_LIMIT = aiohttp.ClientTimeout(total=None)

Response = aiohttp.ClientResponse | http2.Response


class Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes  # The first MAX_RESPONSE bytes, decoded.

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def passing(self) -> bool:
        """A fault that is worth another try."""
        return self.status in (408, 429) or self.status >= 500

    @property
    def summary(self) -> str:
        return phrase(self.status)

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
        raise self.policy.refusal_of_addresses(host)


def _new_session(
    resolver: AbstractResolver, tls: ssl.SSLContext, reuses: bool = True
) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        # No limit here: connections that hang would use it up. Callers limit each receiver.
        connector=Connector(limit=0, resolver=resolver, ssl=tls, force_close=not reuses),
        cookie_jar=aiohttp.DummyCookieJar(),  # One client's cookies must not reach another's receiver.
        auto_decompress=False,
        headers=HEADERS,
        timeout=NO_LIMIT,
    )


class GuardedClient:
    def __init__(self, policy: EgressPolicy | None = None, certificate: str = "") -> None:
        try:
            tls = tls_context(certificate, "http/1.1")
        except OSError:
            raise Failure(f"Cannot load our certificate from {certificate}") from None
        self.policy = policy or settings.VAE_EGRESS_ALLOW
        self._checked = lru_cache(maxsize=10_000)(self.policy.check)
        resolver = GuardedResolver(self.policy)
        self._session = _new_session(resolver, tls)
        dialler = Dialler(resolver, certificate)
        self._http2, self._kept = Http2Peers(dialler), http1.KeptConnections(dialler)
        self._proxies = Proxies(self.policy)
        # The operator chose the proxy, so the guard does not check its address.
        self._proxied = self._forwarded = self._session
        if self._proxies.in_use:
            self._proxied = _new_session(aiohttp.ThreadedResolver(), tls)
            # Tinyproxy closes after each answer without saying so, which would fail a quick next request.
            self._forwarded = _new_session(aiohttp.ThreadedResolver(), tls, reuses=False)

    async def close(self) -> None:
        self._proxies.close()
        self._kept.close()
        await self._http2.close()
        await self._proxied.close()
        await self._forwarded.close()
        await self._session.close()

    async def request(
        self, method: str, uri: str, headers: Mapping[str, str], body: bytes | None, seconds: float
    ) -> Answer:
        """`seconds` bounds the whole exchange, redirects included."""
        answer = None
        try:
            async with asyncio.timeout(seconds):
                request = Request(method, self._checked(uri), headers, body, NO_LIMIT)
                response = await self._send(request, seconds)
                if 300 < response.status < 400:
                    response = await self._follow(request, response, seconds)
                try:  # Cheaper than `async with`, on the path of every notification.
                    answer = Answer(response.status, response.headers, b"")
                    if response.content.at_eof():
                        return answer
                    return answer._replace(body=await _read_start(response))
                finally:
                    response.release()
        except FAULTS as error:
            if answer:
                return answer  # The status stands even if its body breaks off.
            raise _failure(error, seconds) from None

    @contextlib.asynccontextmanager
    async def stream(
        self, uri: str, headers: Mapping[str, str], silence: float, seconds: float
    ) -> AsyncIterator[Response]:
        """A GET whose body the caller reads, decodes and bounds, with at most `silence` between pieces."""
        pauses = aiohttp.ClientTimeout(connect=silence, sock_read=silence)
        try:
            async with asyncio.timeout(seconds) as whole:
                request = Request("GET", self._checked(uri), headers, None, pauses)
                async with await self._follow(
                    request, await self._send(request, silence), silence
                ) as response:
                    yield response
        except FAULTS as error:
            if whole.expired():
                raise Failure(f"It took longer than the limit of {seconds:g} s") from None
            raise _failure(error, silence) from None

    async def _follow(self, request: Request, response: Response, seconds: float) -> Response:
        """Follows 307 and 308 (TS 29.122 clause 5.2.10), or any redirect of a GET, and checks each hop."""
        redirects = (301, 302, 303, 307, 308) if request.method == "GET" else (307, 308)
        hops = 0
        while response.status in redirects and "Location" in response.headers:
            async with response:
                target = self._checked(str(request.url.join(URL(response.headers["Location"]))))
            if (request.url.scheme, target.scheme) == ("https", "http"):
                raise Failure("Redirected from https to http", permanent=True)
            if (hops := hops + 1) > MAX_REDIRECTS:
                raise Failure(f"More than {MAX_REDIRECTS} redirects", permanent=True)
            request = request._replace(url=target)
            response = await self._send(request, seconds)
        return response

    async def _send(self, request: Request, seconds: float) -> Response:
        """One hop, in the protocol that the peer takes."""
        method, url, headers, body, pauses = request
        proxy = await self._proxies.choose(url) if self._proxies.in_use else None
        known = self._http2.known and (url.origin(), proxy) in self._http2.known
        if known and (second := await self._http2.send(Route(url.origin(), proxy), request, seconds)):
            return second
        try:
            if proxy:
                response = await self._ask_proxy(proxy, method, url, headers, data=body, timeout=pauses)
            elif kept := await self._kept.send(request):
                response = cast(aiohttp.ClientResponse, kept)
            else:
                response = await self._session.request(
                    method, url, headers=headers, data=body, timeout=pauses, allow_redirects=False
                )
                self._kept.learn(request, response)
        except aiohttp.ClientError as error:
            if may_be_refusal(error) and (second := await self._change_over(request, proxy, seconds, False)):
                return second
            raise
        if response.status < 400:
            return response
        with contextlib.ExitStack() as unless_returned:
            unless_returned.callback(response.release)
            forwarded = proxy if url.scheme == "http" else None
            own = forwarded and is_from_proxy(response.status, response.headers)
            # A proxy reads frames as a bad answer. A tunnel gets past that.
            garbled = forwarded and (response.status == 502 or (own and response.status >= 500))
            if (garbled or is_refusal(response)) and (
                second := await self._change_over(request, proxy, seconds, refused=not garbled)
            ):
                return second
            if forwarded and own:
                raise forwarded.refusal(response.status)
            unless_returned.pop_all()
            return response

    async def _change_over(
        self, request: Request, proxy: Proxy | None, seconds: float, refused: bool
    ) -> http2.Response | None:
        route = Route(request.url.origin(), proxy)
        if await self._http2.discover(route, seconds, refused):
            return await self._http2.send(route, request, seconds)
        return None

    async def _ask_proxy(
        self, proxy: Proxy, method: str, url: URL, headers: Mapping[str, str], **options: Any
    ) -> aiohttp.ClientResponse:
        if url.scheme == "https":
            options["proxy_headers"] = proxy.headers
        else:  # There is no CONNECT to carry them.
            headers = {**headers, **proxy.headers}
        try:
            return await (self._proxied if url.scheme == "https" else self._forwarded).request(
                method, url, headers=headers, proxy=proxy.url, allow_redirects=False, **options
            )
        except aiohttp.ClientHttpProxyError as error:
            raise proxy.refusal(error.status) from None


async def _read_start(response: Response) -> bytes:
    content = b""
    while len(content) < MAX_RESPONSE and not response.content.at_eof():
        content += await response.content.read(MAX_RESPONSE - len(content))
    if content and "Content-Encoding" in response.headers:
        return decode_start(content_encoding(response), content, MAX_RESPONSE)
    return content


def content_encoding(response: Response) -> str:
    return ", ".join(response.headers.getall("Content-Encoding", ()))


def _failure(error: Exception, seconds: float) -> Failure:
    if isinstance(error, aiohttp.ClientError | OSError):
        return Failure(describe(error, seconds))
    return Failure(
        f"The URI {error if isinstance(error, Refused) else 'cannot be requested'}", permanent=True
    )
