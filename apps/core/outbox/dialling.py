"""Opens a connection that aiohttp does not manage, under the same guard, TLS settings and proxy."""

import asyncio
import socket
import ssl
import time
from typing import NamedTuple

import aiohappyeyeballs
import aiohttp
from aiohttp.abc import AbstractResolver
from yarl import URL

from apps.core.outbox.egress import is_address
from apps.core.outbox.proxies import Proxy
from apps.core.runtime.network.tls import tls_context

# What a peer that speaks something else, or nothing, can cause.
BROKEN = (OSError, EOFError, asyncio.LimitOverrunError)
MAX_AGE = 30.0  # Of a kept connection. A busy one would otherwise never notice that DNS has changed.


class Route(NamedTuple):
    origin: URL  # The egress policy has checked it.
    proxy: Proxy | None


def is_old(opened_at: float) -> bool:
    """Whether the request that now uses a connection must be its last."""
    return time.monotonic() - opened_at >= MAX_AGE


def status_in(head: bytes) -> int | None:
    return int(head[9:12]) if head.startswith(b"HTTP/1.") and head[9:12].isdigit() else None


class Dialler:
    def __init__(self, guarded: AbstractResolver, certificate: str) -> None:
        self._guarded, self._certificate = guarded, certificate

    async def connect(self, route: Route) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        """To the origin, or through a tunnel to it. `secure` comes next."""
        origin, proxy = route
        if not proxy:
            return await _connect(origin, self._guarded)
        reader, writer = await _connect(proxy.url, aiohttp.ThreadedResolver())
        try:
            await self.secure(writer, proxy.url, "http/1.1")
            target = f"{origin.host_subcomponent}:{origin.port}"
            lines = [f"{name}: {value}\r\n" for name, value in ({"Host": target} | proxy.headers).items()]
            writer.write(f"CONNECT {target} HTTP/1.1\r\n{''.join(lines)}\r\n".encode())
            if (status_in(await reader.readuntil(b"\r\n\r\n")) or 0) // 100 != 2:
                raise ConnectionRefusedError
        except BaseException:
            writer.transport.abort()
            raise
        return reader, writer

    async def attach(self, url: URL, protocol: asyncio.Protocol) -> None:
        """Straight to the URL's origin, for HTTP/1.1."""
        tls = tls_context(self._certificate, "http/1.1") if url.scheme == "https" else None
        await asyncio.get_running_loop().create_connection(
            lambda: protocol,
            sock=await _open(url, self._guarded),
            ssl=tls,
            server_hostname=_name_of(url) if tls else None,
        )

    async def secure(self, writer: asyncio.StreamWriter, url: URL, alpn: str) -> None:
        if url.scheme == "https":
            try:
                await writer.start_tls(tls_context(self._certificate, alpn), server_hostname=_name_of(url))
            except TypeError:  # How asyncio in Python 3.11.7 reports a failed handshake inside TLS.
                raise ssl.SSLError from None


def _name_of(url: URL) -> str:
    return (url.raw_host or "").rstrip(".")


async def _connect(url: URL, resolver: AbstractResolver) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    return await asyncio.open_connection(sock=await _open(url, resolver))


async def _open(url: URL, resolver: AbstractResolver) -> socket.socket:
    host, port = url.raw_host or "", url.port or 0
    found = [(host, port)]
    if not is_address(host):
        found = [
            (each["host"], each["port"]) for each in await resolver.resolve(host, port, socket.AF_UNSPEC)
        ]
    places: list[aiohappyeyeballs.AddrInfoType] = [
        (
            socket.AF_INET6 if ":" in each[0] else socket.AF_INET,
            socket.SOCK_STREAM,
            socket.IPPROTO_TCP,
            "",
            each,
        )
        for each in found
    ]
    return await aiohappyeyeballs.start_connection(places, happy_eyeballs_delay=0.25)
