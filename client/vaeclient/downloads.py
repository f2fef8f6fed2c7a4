"""Downloads a distributed file, goes on where it broke off, and verifies it."""

import asyncio
import contextlib
import hashlib
import os
import re
import ssl
from pathlib import Path
from typing import IO
from weakref import WeakValueDictionary

import aiohttp

from vaeclient.client import Client
from vaeclient.documents import Document
from vaeclient.errors import DownloadFailed, Problem, Unreachable, describe
from vaeclient.pauses import Pauses, retry_after

STALL = 60.0
NOT_THE_DISK = (aiohttp.ClientError, ConnectionError, TimeoutError, ssl.SSLError)


class Downloads:
    def __init__(self, client: Client, folder: Path, ue_id: str) -> None:
        self.client, self.folder = client, folder
        self._own = hashlib.sha256(ue_id.encode()).hexdigest()[:8]  # Vehicles may share the folder.
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def fetch(self, frame: Document) -> Path:
        """Tries for as long as the file is on offer. It is named after its SHA-256."""
        sha256: str = frame["sha256"]
        if not re.fullmatch(r"[0-9a-f]{64}", sha256):
            raise DownloadFailed("Its sha256 is no SHA-256.")
        path, part = self.folder / sha256, self.folder / f"{sha256}.{self._own}.part"
        async with self._locks.setdefault(sha256, asyncio.Lock()):
            try:
                if not await asyncio.to_thread(_holds, path, sha256):
                    await self._fetch_verified(frame, part)
                    await asyncio.to_thread(_keep, part, path)
            except (OSError, DownloadFailed) as error:
                with contextlib.suppress(OSError):  # It is refused, so no later run will want the part.
                    await asyncio.to_thread(part.unlink)
                if isinstance(error, OSError):
                    raise DownloadFailed(f"It cannot be stored: {error.strerror}.") from None
                raise
        return path

    async def _fetch_verified(self, frame: Document, part: Path) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with await asyncio.to_thread(part.open, "ab") as file:
            for _ in range(2):  # What an earlier run left may be damaged.
                await self._fill(frame, file)
                await asyncio.to_thread(file.flush)
                if await asyncio.to_thread(_holds, part, frame["sha256"]):
                    return
                _empty(file)
        raise DownloadFailed("Its SHA-256 is wrong.")

    async def _fill(self, frame: Document, file: IO[bytes]) -> None:
        pauses = Pauses(self.client.longest_pause)
        while (before := file.tell()) < frame["fileSize"]:
            try:
                await self._request(frame, file)
            except (Unreachable, Problem) as fault:
                if file.tell() > before:
                    pauses = Pauses(self.client.longest_pause)
                await pauses.wait(fault.retry_after if isinstance(fault, Problem) else 0.0)

    async def _request(self, frame: Document, file: IO[bytes]) -> None:
        client, url = self.client, frame["url"]
        authorization = await client.authorization(url)
        rest = {"Range": f"bytes={file.tell()}-", "If-Range": f'"{frame["sha256"]}"'} if file.tell() else {}
        try:
            async with client.session.get(
                url,
                headers=authorization | rest,
                proxy=client.proxy_for(url),
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(connect=client.timeout, sock_read=STALL),
            ) as response:
                if response.status == 401:
                    client.drop_token(authorization)
                if response.status in (401, 408, 429) or response.status >= 500:
                    raise Problem({"status": response.status}, retry_after(response.headers))
                if response.status not in (200, 206):
                    raise DownloadFailed(f"The server answered {response.status}.")
                if rest and response.status == 200:  # Not the rest, but all of it.
                    _empty(file)
                async for chunk in response.content.iter_any():
                    if file.tell() + len(chunk) > frame["fileSize"]:
                        raise DownloadFailed("It is longer than its fileSize.")
                    await asyncio.to_thread(file.write, chunk)
        except (aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError):
            raise DownloadFailed("Its url is no http or https URL.") from None
        except NOT_THE_DISK as error:
            raise Unreachable(describe(error)) from None
        if file.tell() < frame["fileSize"]:
            raise Unreachable("The answer broke off")


def _empty(file: IO[bytes]) -> None:
    file.seek(0)
    file.truncate()


def _holds(path: Path, sha256: str) -> bool:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == sha256
    except FileNotFoundError:
        return False


def _keep(part: Path, path: Path) -> None:
    """On the disk before it is acknowledged, since the server then never offers it again."""
    with part.open("ab") as file:
        os.fsync(file.fileno())
    part.replace(path)
