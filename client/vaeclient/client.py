"""One OAuth2 client at one server: its addresses, its token and its HTTP requests."""

import asyncio
import contextlib
import json
import logging
import os
import re
import ssl
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import aiohttp

from vaeclient import addresses
from vaeclient.credentials import Credentials
from vaeclient.documents import encode
from vaeclient.errors import (
    NETWORK_FAULTS,
    Closed,
    CredentialsError,
    OutcomeUnknown,
    Problem,
    Unreachable,
    VaeError,
    describe,
)
from vaeclient.pauses import Pauses, retry_after

logger = logging.getLogger("vaeclient")

T = TypeVar("T")
FilePath = str | os.PathLike[str]

BUSY = (429, 503)  # Nothing was done, so any request may be repeated.
NO_UPSTREAM = (502, 504)  # A proxy's word for a broken connection.
NOT_SENT = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, aiohttp.ClientHttpProxyError)
MAX_ANSWER = 16 * 1024 * 1024
PARALLEL_REQUESTS = 64
KEEP_ALIVE = 4.0  # Short, so that no request meets a connection that the other side is just closing.
REMEMBERED_WARNINGS = 256


@dataclass(frozen=True)
class Answer:
    status: int
    headers: Mapping[str, str]
    data: Any  # None unless the body is JSON.

    @property
    def warning(self) -> str | None:
        """The text of the Warning header: the request was accepted, but may not do what was meant."""
        header = self.headers.get("Warning")
        quoted = re.match(r'\d{3} \S+ "((?:[^"\\]|\\.)*)"', header or "")
        return quoted[1] if quoted else header


class Client:
    """Any number of vehicles or applications may share one, and with it a token."""

    def __init__(
        self,
        credentials: Credentials | FilePath | None = None,
        *,
        api: str | None = None,
        link: str | Sequence[str] | None = None,
        ca: FilePath | ssl.SSLContext | None = None,
        proxy: str | None = None,
        timeout: float = 15.0,
        patience: float = 30.0,
        longest_pause: float = 15.0,
        wait_for_server: bool = False,
        on_warning: Callable[[str], object] | None = None,
    ) -> None:
        self.credentials = (
            credentials if isinstance(credentials, Credentials) else Credentials.load(credentials)
        )
        if api is None:  # The environment's link belongs to the environment's API.
            api = os.environ.get("VAE_API_ROOT") or addresses.DEFAULT_API
            link = link or os.environ.get("VAE_LINK_ROOT")
        self.api = addresses.checked(api, "api", "http", "https")
        link = link or addresses.link_beside(self.api)
        self.links = [
            addresses.checked(each, "link", "ws", "wss", "http", "https")
            for each in ([link] if isinstance(link, str) else link)
        ]
        self.timeout, self.patience, self.longest_pause = timeout, patience, longest_pause
        self.wait_for_server = wait_for_server
        self._tls, self._proxy = _trusting(ca), proxy
        self._session: aiohttp.ClientSession | None = None
        self._users = 0
        self._on_warning = on_warning
        self._logged: deque[str] = deque(maxlen=REMEMBERED_WARNINGS)
        self._reached = False  # Until then, a fault is more likely a wrong address than an outage.
        self._token, self._renew_at = "", 0.0
        self._renewal: asyncio.Task[str] | None = None

    async def __aenter__(self) -> Self:
        if not self._session:
            connector = aiohttp.TCPConnector(limit=0, ssl=self._tls, keepalive_timeout=KEEP_ALIVE)
            limits = aiohttp.ClientTimeout(total=self.timeout, connect=self.timeout / 2)
            self._session = aiohttp.ClientSession(
                connector=connector, timeout=limits, cookie_jar=aiohttp.DummyCookieJar()
            )
            self._turns = asyncio.Semaphore(PARALLEL_REQUESTS)
        self._users += 1
        return self

    async def __aexit__(self, *_: object) -> None:
        self._users -= 1
        if self._session and not self._users:
            session, renewal, self._session = self._session, self._renewal, None
            if renewal:
                renewal.cancel()
                await asyncio.gather(renewal, return_exceptions=True)
            await session.close()

    async def token(self) -> str:
        """A valid access token."""
        return await self._persist(self.current_token, repeatable=True)

    async def request(
        self, method: str, uri: str, body: Any = None, *, repeatable: bool | None = None
    ) -> Answer:
        """Any operation of the REST APIs. `uri` is absolute, or a path under the API root.

        After a lost answer, only a `repeatable` request is sent again. By default that is any but a POST.
        """
        method = method.upper()
        url = self.api + uri if uri.startswith("/") else addresses.checked(uri, "uri", "http", "https")
        media_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        own = {} if body is None else {"Content-Type": media_type}

        async def send() -> Answer:
            headers = await self.authorization(url)
            data = None if body is None else encode(body).encode()
            try:
                return await self._exchange(method, url, headers | own, data)
            except Problem as problem:
                if problem.status == 401:
                    self.drop_token(headers)
                raise

        async def attempt() -> Answer:
            try:
                return await send()
            except Problem as problem:
                if problem.status != 401:
                    raise
            return await send()

        answer = await self._persist(attempt, method != "POST" if repeatable is None else repeatable)
        if answer.warning:
            self.warn(answer.warning)
        return answer

    # The rest serves the library's sockets and downloads, which have their own ways to try again.

    @property
    def session(self) -> aiohttp.ClientSession:
        if not self._session:
            raise Closed("The client is not open. Use it in `async with`.")
        return self._session

    def warn(self, text: str) -> None:
        if self._on_warning:
            try:
                self._on_warning(text)
            except Exception:  # The request has succeeded, which its caller must still learn.
                logger.exception("on_warning raised.")
        elif text not in self._logged:
            self._logged.append(text)
            logger.warning("The server warns: %s", text)

    def proxy_for(self, url: str) -> str | None:
        return addresses.proxy_from_environment(url) if self._proxy is None else self._proxy or None

    async def authorization(self, url: str) -> dict[str, str]:
        if not addresses.is_secure(url) and all(map(addresses.is_secure, (self.api, *self.links))):
            raise VaeError(
                f"The server has TLS, so its token is not sent without TLS to {url.split('?')[0]}."
            )
        return {"Authorization": f"Bearer {await self.current_token()}"}

    def drop_token(self, authorization: Mapping[str, str]) -> None:
        """Unless another user of this client has replaced it already."""
        if authorization["Authorization"] == f"Bearer {self._token}":
            self._renew_at = 0.0

    async def current_token(self) -> str:
        """With at most one attempt to get one, which all who need it now share."""
        if time.monotonic() < self._renew_at:
            return self._token
        if not self._renewal or self._renewal.done():
            self._renewal = asyncio.create_task(self._renew())
            self._renewal.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(self._renewal)

    async def _renew(self) -> str:
        url, asked_at = f"{self.api}/oauth2/token", time.monotonic()
        login = {"client_id": self.credentials.client_id, "client_secret": self.credentials.client_secret}
        try:
            answer = await self._exchange("POST", url, {}, {"grant_type": "client_credentials"} | login)
        except Unreachable as error:  # Not OutcomeUnknown: the request that needs the token has not left.
            raise Unreachable(f"{error} Is `vae serve` running at {self.api}?") from None
        except Problem as problem:
            if problem.status == 401:
                raise CredentialsError(
                    f"{self.api} does not accept these credentials. "
                    "Were they made for another server, or is the client disabled?"
                ) from None
            if problem.status in BUSY:
                raise
            raise Unreachable(f"{url} answered with status {problem.status}.") from None
        match answer.data:
            case {"access_token": str(token), "expires_in": int(lifetime) | float(lifetime)}:
                self._token, self._renew_at, self._reached = token, asked_at + 0.8 * lifetime, True
                return token
        raise Unreachable(f"{url} answered without a token. Is that the API root?")

    async def _persist(self, attempt: Callable[[], Awaitable[T]], repeatable: bool) -> T:
        pauses = Pauses(self.longest_pause, self.patience)
        while True:
            try:
                return await attempt()
            except Problem as problem:
                if problem.status not in BUSY or not await pauses.wait(problem.retry_after):
                    raise
            except Unreachable as error:
                risky = isinstance(error, OutcomeUnknown) and not repeatable
                if risky or not (self._reached or self.wait_for_server) or not await pauses.wait():
                    raise

    async def _exchange(self, method: str, url: str, headers: dict[str, str], data: Any) -> Answer:
        session, content = self.session, bytearray()
        try:
            async with (
                self._turns,
                session.request(
                    method, url, headers=headers, data=data, proxy=self.proxy_for(url), allow_redirects=False
                ) as response,
            ):
                async for chunk in response.content.iter_any():
                    content += chunk
                    if len(content) > MAX_ANSWER:
                        raise OutcomeUnknown(f"The answer is longer than {MAX_ANSWER} bytes.")
        except NETWORK_FAULTS as error:
            raise (Unreachable if isinstance(error, NOT_SENT) else OutcomeUnknown)(
                f"{describe(error)}."
            ) from None
        answer = Answer(response.status, response.headers, _json_or_none(content))
        if answer.status in NO_UPSTREAM and response.content_type != "application/problem+json":
            raise OutcomeUnknown(f"A proxy answered HTTP {answer.status}.")
        if answer.status >= 300:
            details = answer.data if isinstance(answer.data, dict) else {}
            raise Problem(
                {"title": response.reason} | details | {"status": answer.status}, retry_after(answer.headers)
            )
        return answer


Login = Client | Credentials | FilePath | None


def client_for(login: Login) -> Client:
    return login if isinstance(login, Client) else Client(login)


def _json_or_none(content: bytearray) -> Any:
    with contextlib.suppress(ValueError):
        return json.loads(content)


def _trusting(ca: FilePath | ssl.SSLContext | None) -> ssl.SSLContext | bool:
    if ca is None or isinstance(ca, ssl.SSLContext):
        return ca or True
    try:
        return ssl.create_default_context(cafile=os.fspath(ca))
    except OSError as error:
        reason = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise ValueError(f"Cannot use {ca} as the CA: {reason}.") from None
