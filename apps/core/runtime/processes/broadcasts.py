"""Short-lived values for the other processes, on the carrier of the wake-ups. Any of them may be lost.

They are encrypted under VAE_SECRET_KEY, so that whoever can use Redis can neither read nor forge them.
"""

import asyncio
import contextlib
import logging
import os
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any

import orjson
import redis
from django.conf import settings

from apps.core.runtime import sealing
from apps.core.runtime.processes import pipes, pubsub

logger = logging.getLogger(__name__)

MAX_WAITING = 2000  # Values that have not left. Beyond that, the oldest are lost.
SPACING = 0.01  # Seconds between two batches.
PIECE = pipes.PIECE - 64  # A batch travels in pieces, each of which a pipe takes whole or not at all.
MAX_SENDERS = 256  # Whose last batch is incomplete.

_waiting: deque[tuple[str, Any]] = deque(maxlen=MAX_WAITING)
_ready = threading.Event()


def publish(channel: str, value: Any) -> None:
    """Sends a JSON value to the channel's listeners in other processes. It never waits."""
    _waiting.append((channel, value))
    _start_sender(os.getpid())
    _ready.set()


async def listen(channel: str, heard: Callable[[Any], None]) -> None:
    """Calls `heard` with each value from another process, until it is cancelled."""
    own = _name_of(os.getpid())
    incomplete: dict[bytes, list[bytes]] = {}

    def read(_: str, lines: bytes) -> None:
        for line in lines.splitlines():
            sender, _space, rest = line.partition(b" ")
            if sender != own and (token := _put_together(incomplete, sender, rest)):
                for value in _opened(token):
                    heard(value)

    while pubsub.is_wanted():
        with contextlib.suppress(redis.RedisError, OSError):  # The listener for wake-ups logs the same.
            await (pubsub.subscribe if settings.REDIS_URL else pipes.read)([channel], read)
        await asyncio.sleep(2)


@cache
def _name_of(pid: int) -> bytes:
    return secrets.token_hex(6).encode()


def _key() -> str:
    return f"broadcast {settings.REDIS_PREFIX}"


@cache
def _start_sender(pid: int) -> None:
    """Starts a thread, so that a slow or absent Redis delays nobody."""

    def run() -> None:
        while _ready.wait():
            _ready.clear()
            batches: dict[str, list[Any]] = {}
            for _ in range(len(_waiting)):
                channel, value = _waiting.popleft()
                batches.setdefault(channel, []).append(value)
            for channel, values in batches.items():
                _send(channel, values)
            time.sleep(SPACING)

    threading.Thread(target=run, name="broadcasts", daemon=True).start()


def _send(channel: str, values: list[Any]) -> None:
    """Each piece is a line: the sender, its number, the number of pieces, and a part of the token."""
    token, sender = sealing.seal(orjson.dumps(values).decode(), _key()).encode(), _name_of(os.getpid())
    starts = range(0, len(token), PIECE)
    lines = [
        b"%b %d %d %b\n" % (sender, n, len(starts), token[at : at + PIECE]) for n, at in enumerate(starts)
    ]
    try:
        if settings.REDIS_URL:
            pubsub.publish_and_wait(channel, b"".join(lines))
        else:
            for line in lines:
                pipes.write(channel, line)
    except (redis.RedisError, OSError) as error:
        logger.debug("A broadcast was lost: %s", type(error).__name__)


def _put_together(incomplete: dict[bytes, list[bytes]], sender: bytes, piece: bytes) -> bytes:
    """Returns the sender's token once its last piece has come."""
    parts = incomplete.pop(sender, [])
    match piece.split():
        case [number, total, part] if number.isdigit() and total.isdigit():
            parts = [part] if number == b"0" else [*parts, part]
            if b"%d" % len(parts) == total:
                return b"".join(parts)
            if b"%d" % (len(parts) - 1) == number and len(incomplete) < MAX_SENDERS:
                incomplete[sender] = parts
    return b""


def _opened(token: bytes) -> list[Any]:
    return orjson.loads(sealing.unseal(token.decode(errors="replace"), _key()) or "[]")
