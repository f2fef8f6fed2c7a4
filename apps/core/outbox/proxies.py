"""Which requests go through a forward proxy, by HTTP_PROXY, HTTPS_PROXY and NO_PROXY."""

import asyncio
import base64
import contextlib
import re
import socket
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import NamedTuple
from urllib.parse import unquote_to_bytes
from urllib.request import getproxies_environment

from django.conf import settings
from yarl import URL

from apps.core.outbox.egress import EgressPolicy, is_address, is_loopback, plain_name
from apps.core.outbox.failures import Failure, phrase

LOOPBACK_TOO = "<-loopback>"  # As in Chromium.
LOOKUP_WAIT = 1.0
LOOKUP_LIFE = 30.0
MAX_LOOKUPS = 10_000

# Not the loop's few threads: lookups that hang there would hold up that of the proxy's own name.
_resolvers = ThreadPoolExecutor(16, thread_name_prefix="lookup")


@dataclass(frozen=True)
class Proxy:
    url: URL  # Without credentials, so no message can hold them.
    authorization: str = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Proxy | None":
        scheme, _, rest = text.partition("://") if "://" in text else ("http", "", text)
        login, _, place = rest.rpartition("@")  # Passwords often hold a # or / that nobody escaped.
        try:
            url = URL(f"{scheme}://{place}").origin()
        except (ValueError, IndexError):
            return None
        if url.scheme not in ("http", "https") or not url.raw_host:
            return None
        secret = unquote_to_bytes((login if ":" in login else f"{login}:").encode(errors="surrogateescape"))
        return cls(url, f"Basic {base64.b64encode(secret).decode()}" if login else "")

    @property
    def headers(self) -> dict[str, str]:
        return {"Proxy-Authorization": self.authorization} if self.authorization else {}

    def refusal(self, status: int) -> Failure:
        """Always passing: the receiver has said nothing."""
        return Failure(f"The proxy {self.url.host_subcomponent}:{self.url.port} answered {phrase(status)}")


def is_from_proxy(status: int, headers: Mapping[str, str]) -> bool:
    """For plain http, where only a mark tells the proxy's own answers from those that it passes on."""
    return status == 407 or (
        status >= 400
        and (
            "X-Squid-Error" in headers
            or headers.get("Server", "").startswith("tinyproxy")
            or bool(re.search(r";\s*error=", headers.get("Proxy-Status", "")))  # RFC 9209
        )
    )


class Exemption(NamedTuple):
    """An entry of NO_PROXY."""

    place: str | IPv4Network | IPv6Network
    port: int | None

    @classmethod
    def parse(cls, entry: str) -> "Exemption":
        with_port = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry)
        place, port = (with_port[1], int(with_port[2])) if with_port else (entry, None)
        with contextlib.suppress(ValueError):
            return cls(ip_network(place.strip("[]"), strict=False), port)
        return cls(place if place == "*" else plain_name(place).lstrip("*."), port)

    def covers(self, host: str, port: int | None, addresses: Sequence[str]) -> bool:
        if self.port not in (None, port):
            return False
        if isinstance(self.place, str):
            return self.place == "*" or (f".{host}".endswith(f".{self.place}") and not is_address(host))
        return any(ip_address(address) in self.place for address in addresses)


class Proxies:
    def __init__(self, policy: EgressPolicy) -> None:
        variables = getproxies_environment()
        entries = set(variables.get("no", "").replace(",", " ").split())
        self._policy = policy
        self._by_scheme = {
            s: Proxy.parse(url.strip()) for s, url in variables.items() if s in ("http", "https")
        }
        self._loopback_too = LOOPBACK_TOO in entries
        own = URL(settings.VAE_API_ROOT)
        self._ourselves = (_host(own), own.port)
        self._exemptions = [Exemption.parse(entry) for entry in entries - {LOOPBACK_TOO}]
        self._lookups: dict[str, _Lookup] = {}
        self.in_use = bool(self._by_scheme)
        self._is_exempt = lru_cache(MAX_LOOKUPS)(self._is_exempt_without_lookup)
        self._decided = lru_cache(MAX_LOOKUPS)(self._decide)

    async def choose(self, url: URL) -> Proxy | None:
        """Raises `Refused` if the proxy might take the name to an address that is not allowed."""
        if self._is_exempt(origin := url.origin()):
            return None
        return self._decided(origin, *await self._addresses(_host(origin)))

    def _is_exempt_without_lookup(self, origin: URL) -> bool:
        host = _host(origin)
        return origin.scheme not in self._by_scheme or self._is_direct(host, origin.port, _evident(host))

    def _decide(self, origin: URL, *addresses: str) -> Proxy | None:
        host = _host(origin)
        if self._is_direct(host, origin.port, addresses):
            return None
        if not all(self._policy.allows_address(address, host) for address in addresses):
            raise self._policy.refusal_of_addresses(host)
        if proxy := self._by_scheme[origin.scheme]:
            return proxy
        raise Failure(f"{origin.scheme.upper()}_PROXY must be an http or https URL")

    def _is_direct(self, host: str, port: int | None, addresses: Sequence[str]) -> bool:
        return (
            (host, port) == self._ourselves
            or (not self._loopback_too and any(map(is_loopback, addresses)))  # A proxy has its own loopback.
            or any(exemption.covers(host, port, addresses) for exemption in self._exemptions)
        )

    async def _addresses(self, host: str) -> list[str]:
        """None may be known: in many networks only the proxy can resolve outside names."""
        if host not in self._lookups:
            if evident := _evident(host):
                return evident
            if len(self._lookups) >= MAX_LOOKUPS:
                self.close()
            self._lookups[host] = _Lookup(host)
        return await self._lookups[host].addresses()

    def close(self) -> None:
        for lookup in self._lookups.values():
            lookup.running.cancel()
        self._lookups.clear()


def _host(url: URL) -> str:
    return plain_name(url.raw_host or "")


def _evident(host: str) -> list[str]:
    """The addresses that need no lookup. For localhost, see RFC 6761 section 6.3."""
    return [host] if is_address(host) else ["127.0.0.1"] if f".{host}".endswith(".localhost") else []


class _Lookup:
    """A name's addresses. While a slow lookup runs, the last known ones count."""

    def __init__(self, host: str) -> None:
        self._host, self._known, self._was_quick = host, list[str](), True
        self._start()

    async def addresses(self) -> list[str]:
        if self.running.done() and time.monotonic() > self._started + LOOKUP_LIFE:
            self._start()
        seconds = self._started + LOOKUP_WAIT - time.monotonic()
        if seconds > 0 and self._was_quick and not self.running.done():
            await asyncio.wait([self.running], timeout=seconds)
        return self._known

    def _start(self) -> None:
        self._started = time.monotonic()
        self.running = asyncio.get_running_loop().run_in_executor(_resolvers, self._run)

    def _run(self) -> None:
        try:
            found = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            found = []
        self._known = [str(entry[4][0]) for entry in found]
        self._was_quick = time.monotonic() < self._started + LOOKUP_WAIT
