"""Calls to the systems that the operator has entered, with OAuth2 client credentials."""

import asyncio
import contextlib
import logging
import math
import re
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import orjson
from django.conf import settings
from django.db import Error, connection
from django.utils import timezone

from apps.core.outbox.egress import EgressPolicy
from apps.core.outbox.http import Answer, Failure, GuardedClient
from apps.core.outbox.models import Remote
from apps.core.outbox.tokens import TokenEndpoint

logger = logging.getLogger(__name__)

T = TypeVar("T")

CONCURRENCY = 32
HEALTH_INTERVAL = 30.0

_health_writer = ThreadPoolExecutor(1, thread_name_prefix="health")
_CAUSE = re.compile(r"[A-Z0-9_]{1,64}")
_UNKNOWN_PATH = ("RESOURCE_URI_STRUCTURE_NOT_FOUND", "INVALID_API")  # TS 29.500 table 5.2.7.2-1


def fault_in(method: str, answer: Answer) -> str:
    """What an answer shows to be wrong with a remote system. Empty if it shows that the system works.

    It leaves out the system's own words, which may name a device.
    """
    if answer.ok:
        return ""
    cause = str(answer.document.get("cause"))
    cause = cause if _CAUSE.fullmatch(cause) else ""
    fault = f"{answer.summary} ({cause})" if cause else answer.summary
    if answer.status not in (404, 410):
        return fault
    # The API itself says that one user or resource is missing.
    is_verdict = cause or method == "DELETE" or (method == "GET" and "status" in answer.document)
    return "" if is_verdict and cause not in _UNKNOWN_PATH else f"{fault}. Check its API root"


class RemoteSession:
    """One remote's connections and token. It reaches that remote's hosts and no others."""

    def __init__(self, remote: Remote) -> None:
        self.remote = remote
        self.client = GuardedClient(
            EgressPolicy.for_hosts_of(remote.api_root, remote.token_uri), remote.certificate
        )
        self._endpoint = TokenEndpoint(remote, self.client)
        self._turns = asyncio.Semaphore(CONCURRENCY)
        self._renewing = asyncio.Lock()
        self._token, self._renew_at = "", 0.0
        self._noted: tuple[str | None, float] = (None, 0.0)
        self._logged: dict[str, float] = {}
        self._writing: Future[None] | None = None
        self.keeps_health = True

    async def request(
        self,
        method: str,
        uri: str,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
        seconds: float | None = None,
    ) -> Answer:
        """`uri` may be a path under the API root. `body` is JSON, or bytes that hold it."""
        uri = self.remote.api_root + uri if uri.startswith("/") else uri
        headers = {**({} if body is None else {"Content-Type": "application/json"}), **(headers or {})}
        raw = body if body is None or isinstance(body, bytes) else orjson.dumps(body)
        seconds = seconds or settings.VAE_NOTIFY_TIMEOUT
        try:
            async with self._turns:
                stale = ""
                for _ in range(2):
                    if token := await self._access_token(stale, seconds):
                        headers["Authorization"] = f"Bearer {token}"
                    answer = await self.client.request(method, uri, headers, raw, seconds)
                    if answer.status != 401 or not token:
                        break
                    stale = token  # Revoked before its time.
        except Failure as failure:
            self._note(str(failure))
            raise
        self._note(fault_in(method, answer))
        return answer

    async def _access_token(self, stale: str, seconds: float) -> str:
        if not self.remote.client_id:
            return ""
        async with self._renewing:
            if self._token == stale or time.monotonic() > self._renew_at:
                self._token, lifetime = await self._endpoint.fetch(seconds)
                self._renew_at = time.monotonic() + lifetime * 0.9
            return self._token

    def _note(self, error: str) -> None:
        """Keeps the remote's health for the console, without a write for each call."""
        (last_error, noted_at), clock = self._noted, time.monotonic()
        if not self.keeps_health or (error == last_error and clock <= noted_at + HEALTH_INTERVAL):
            return
        self._noted = (error, clock)
        if self._writing:
            self._writing.cancel()  # If it still waits, so that mixed answers build no queue.
        self._writing = _health_writer.submit(_store_health, self.remote, error)
        if error and error != last_error and clock > self._logged.get(error, -math.inf) + HEALTH_INTERVAL:
            self._logged = {each: at for each, at in self._logged.items() if clock < at + HEALTH_INTERVAL}
            self._logged[error] = clock
            logger.warning("%s is failing: %s", self.remote.name, error)


def store_health(remote: Remote, error: str) -> None:
    """An answer from an address that it no longer has is ignored."""
    Remote.objects.filter(pk=remote.pk, **remote.access).update(last_error=error, called_at=timezone.now())


def _store_health(remote: Remote, error: str) -> None:
    with contextlib.suppress(Error), contextlib.closing(connection):
        store_health(remote, error)


class RemoteSessions:
    """The sessions of one event loop."""

    def __init__(self) -> None:
        self._sessions: dict[tuple[int, object], RemoteSession] = {}

    def __getitem__(self, remote: Remote) -> RemoteSession:
        key = (remote.pk, remote.updated_at)
        if key not in self._sessions:
            self._sessions[key] = RemoteSession(remote)
        return self._sessions[key]

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.client.close()


@cache
def _background() -> tuple[asyncio.AbstractEventLoop, RemoteSessions]:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="remotes", daemon=True).start()
    return loop, RemoteSessions()


def submit(work: Callable[[RemoteSessions], Awaitable[T]]) -> Future[T]:
    """Runs calls on this process's loop for remotes, which keeps connections and tokens between them."""
    loop, sessions = _background()

    async def run() -> T:
        return await work(sessions)

    return asyncio.run_coroutine_threadsafe(run(), loop)


def start_call(remote: Remote, method: str, uri: str, body: Any = None, **options: Any) -> Future[Answer]:
    """Its result is the answer, or raises `Failure`."""
    return submit(lambda sessions: sessions[remote].request(method, uri, body, **options))


class Unsuccessful(Failure):
    """The remote system has answered, and not with success."""

    def __init__(self, answer: Answer) -> None:
        # The operator can mend a 401.
        super().__init__(answer.explanation, permanent=not answer.passing and answer.status != 401)
        self.status = answer.status


def checked(method: str, answer: Answer) -> Answer:
    """What a DELETE does not find is gone, as was wanted."""
    if not answer.ok and not (method == "DELETE" and answer.status in (404, 410)):
        raise Unsuccessful(answer)
    return answer


def call(remote: Remote, method: str, uri: str, body: Any = None, **options: Any) -> Answer:
    """Waits for a successful answer, or raises `Failure`."""
    return checked(method, start_call(remote, method, uri, body, **options).result())
