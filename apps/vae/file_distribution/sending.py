"""Sends distributed files. It runs on the link's event loop, where a slow download costs only a socket."""

import asyncio
import re
import time
from dataclasses import dataclass, field
from functools import partial
from typing import IO

from aiohttp import web
from django.core.files.storage import default_storage

from apps.access.link.handlers import LinkService
from apps.access.link.hub import Hub
from apps.access.link.store import Changes, each
from apps.core.clients import principals
from apps.core.runtime.models import Topic
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.vae.file_distribution import downloads
from apps.vae.file_distribution.downloads import Permit
from apps.vae.file_distribution.models import DOWNLOADS

ROUTE = DOWNLOADS + "/{uid:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}}/{sha256:[0-9a-f]{64}}"
MAX_CHUNK = 256 * 1024
MAX_PARALLEL = 8  # For one vehicle and distribution.
STALL = 60.0
PROGRESS_INTERVAL = 2.0

_permit = each(downloads.permit)


def byte_range(header: str, size: int) -> range | None:
    """RFC 9110 section 14. None means all of it: a server may ignore a Range that it does not take."""
    match = re.fullmatch(r"bytes=(\d{0,19})-(\d{0,19})", header.strip(), re.IGNORECASE | re.ASCII)
    if not match or not any(match.groups()) or (all(match.groups()) and int(match[1]) > int(match[2])):
        return None
    if match[1]:
        wanted = range(size)[int(match[1]) : int(match[2] or size) + 1]
    else:
        wanted = range(max(size - int(match[2]), 0), size)
    if not wanted:
        raise Problem(416, f"The file has {size} bytes.", headers={"Content-Range": f"bytes */{size}"})
    return wanted


@dataclass
class Allowance:
    """One vehicle's share of a distribution's maxBitrate, which its parallel downloads divide."""

    bytes_per_second: float
    free_at: float = 0.0
    running: dict[asyncio.Task, Permit] = field(default_factory=dict)

    @property
    def chunk(self) -> int:
        return max(1, min(int(self.bytes_per_second / 10), MAX_CHUNK))

    async def spend(self, count: int) -> None:
        """Waits first, so that no run of short requests is faster than one long one."""
        now = time.monotonic()
        cost = count / self.bytes_per_second
        self.free_at = max(self.free_at, now - min(cost, 0.02)) + cost  # Our own work is not charged twice.
        await asyncio.sleep(self.free_at - now)


class Downloads(LinkService):
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.allowances: dict[tuple[object, str], Allowance] = {}
        self.routes = [web.get(ROUTE, self.handle)]
        hub.observers.append(self._apply)

    async def run(self, stop: asyncio.Event) -> None:
        await stop.wait()
        self.close_all()

    async def handle(self, request: web.Request) -> web.StreamResponse:
        token = principals.bearer_token(request.headers.get("Authorization", ""))
        claim = (
            token,
            *request.match_info.values(),
            request.query.get("ue", ""),
            request.query.get("grant", ""),
        )
        permit = await self.hub.batches.result(_permit, claim)
        if isinstance(permit, Problem):
            raise permit
        file, size = permit.file, permit.file.size or 0
        headers = {"ETag": f'"{file.sha256}"', "Accept-Ranges": "bytes", "Cache-Control": "private"}
        if any(tag.value in (file.sha256, "*") for tag in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        current = request.headers.get("If-Range", headers["ETag"]) == headers["ETag"]
        part = byte_range(request.headers.get("Range", ""), size) if current else None
        if part:
            headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{size}"
        response = web.StreamResponse(status=206 if part else 200, headers=headers)
        response.content_type, response.content_length = "application/octet-stream", len(part or range(size))
        if request.method == "HEAD":
            return response

        key = (file.distribution_id, permit.ue_id)
        allowance = self.allowances.setdefault(key, Allowance(file.distribution.bits_per_second / 8))
        if len(allowance.running) >= MAX_PARALLEL:
            detail = f"A vehicle may run {MAX_PARALLEL} downloads of a distribution at once."
            raise Problem(429, detail, "NF_CONGESTION_RISK", headers={"Retry-After": "5"})
        task = asyncio.create_task(self._send(request, response, permit, part or range(size), allowance))
        allowance.running[task] = permit
        try:
            await asyncio.wait([task])
        finally:
            task.cancel()
            del allowance.running[task]
            if not allowance.running:
                del self.allowances[key]
        if (task.cancelled() or not task.result()) and request.transport:
            request.transport.abort()  # So that it cannot take a part for the whole.
        return response

    async def _send(
        self,
        request: web.Request,
        response: web.StreamResponse,
        permit: Permit,
        part: range,
        allowance: Allowance,
    ) -> bool:
        """Returns whether all of it went out."""
        try:
            source = await asyncio.to_thread(_open_at, permit.file.stored, part.start)
        except OSError:
            raise problems.unavailable(
                "The stored file cannot be read. Do all processes share one storage?"
            ) from None
        position, noted_at = part.start, time.monotonic()
        note = partial(self.hub.batches.add, downloads.note_progress, done=lambda _: None)
        try:
            await self.hub.batches.result(downloads.begin, permit)
            await response.prepare(request)
            while position < part.stop:
                count = min(allowance.chunk, part.stop - position)
                await allowance.spend(count)
                chunk = await asyncio.to_thread(source.read, count)
                if not chunk or permit.file.distribution.state != "active":
                    return False
                async with asyncio.timeout(STALL):
                    await response.write(chunk)
                position += len(chunk)
                if time.monotonic() > noted_at + PROGRESS_INTERVAL:
                    noted_at = time.monotonic()
                    note((permit.offer_id, permit.ue_id, position))
            return True
        except OSError:  # The vehicle has gone, or has stopped reading.
            return False
        finally:
            note((permit.offer_id, permit.ue_id, position))
            asyncio.get_running_loop().run_in_executor(None, source.close)

    def _apply(self, changed: Changes) -> None:
        offers, senders = changed.get(Topic.DELIVERY, ()), changed.get(Topic.DISABLED, ())
        for allowance in self.allowances.values() if changed else ():
            for task, (principal, file, offer_id, _) in allowance.running.items():
                ended = str(offer_id) in offers or str(file.distribution.client_id) in senders
                if ended or principal.is_revoked_by(changed):
                    task.cancel()

    def close_all(self) -> None:
        for allowance in self.allowances.values():
            for task in allowance.running:
                task.cancel()


def _open_at(name: str, position: int) -> IO[bytes]:
    source = default_storage.open(name)
    source.seek(position)
    return source
