"""Awareness messages for a device that is reached over HTTP. They bypass the outbox, and are tried once."""

import asyncio
import time
from collections.abc import Sequence
from functools import cached_property

import orjson
from django.utils import timezone

from apps.access.link.awareness.hearing import Hearing
from apps.access.link.awareness.messages import LIFETIME, Message
from apps.core.devices import kinds
from apps.core.devices.models import Device
from apps.core.outbox.http import Failure, GuardedClient
from apps.core.outbox.outcomes import style_of
from apps.core.outbox.webhooks import signed_headers
from apps.core.runtime.monitoring import metrics

ROOM = 2048  # Bytes in one turn: about a dozen CAMs, each of which is a request.
MAX_DEVICES = 200  # That are being sent to at one time.


class Poster:
    """Makes the requests for all such devices."""

    def __init__(self) -> None:
        self.running: set[asyncio.Task[None]] = set()

    @cached_property
    def client(self) -> GuardedClient:
        return GuardedClient()

    async def close(self) -> None:
        for task in self.running:
            task.cancel()
        if "client" in vars(self):
            await self.client.close()


class HttpHearing(Hearing):
    __slots__ = ("_busy_until", "_poster", "device")

    def __init__(self, poster: Poster, device: Device) -> None:
        """The device comes with its client, whose secrets sign the requests."""
        super().__init__()
        self._poster, self.device = poster, device
        self._busy_until = 0.0

    def room(self, now: float) -> int:
        return ROOM if now >= self._busy_until and len(self._poster.running) < MAX_DEVICES else 0

    def send(self, messages: Sequence[Message], now: float) -> None:
        self._busy_until = float("inf")
        self._poster.running.add(task := asyncio.create_task(self._post_all(messages)))
        task.add_done_callback(self._poster.running.discard)

    async def _post_all(self, messages: Sequence[Message]) -> None:
        """A device that does not take one is left alone for a lifetime."""
        left = list(messages)
        try:
            while left and await self._post(left[0]):
                del left[0]
        finally:
            self._busy_until = time.time() + LIFETIME if left else 0.0
        if left:
            metrics.count(metrics.DROPPED, "unreachable", len(left))

    async def _post(self, message: Message) -> bool:
        device, seconds = self.device, message.until - time.time()
        write = kinds.kind_of(message.kind).requests.get(device.route)
        if seconds <= 0 or not (written := write and write(device, message.id, orjson.loads(message.frame))):
            return False
        url, style, body = written[0], style_of(written[1]), written[2].encode()
        secrets = device.client.signing_secrets(timezone.now()) if device.client else ()
        headers = signed_headers(f"relayed_{message.id}", body, secrets) | {"Content-Type": style.media_type}
        try:
            return (await self._poster.client.request(style.method, url, headers, body, seconds)).ok
        except Failure:
            return False
