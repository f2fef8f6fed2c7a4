"""Wake-ups between processes: Redis pub/sub in production, named pipes in embedded mode.

A wake-up may be lost. It names the ids of rows that are worth a look. Its listener reads the database, and
also does so on a timer.
"""

import asyncio
import atexit
import logging
import os
import threading
import time
import zlib
from collections.abc import Callable, Collection, Sequence
from functools import cache, lru_cache
from typing import Any

import redis
from django.conf import settings
from django.db import transaction

from apps.core.runtime.database.dbthread import Pace
from apps.core.runtime.processes import pipes, pubsub

logger = logging.getLogger(__name__)

LINK = "link"
OUTBOX = "outbox"
SOCKETS = "sockets"
FORWARDER = "forwarder"
ANYTHING = 0  # In place of an id.
MAX_IDS = 200  # They fit one piece of a pipe.
COALESCE = 0.004

Heard = Callable[[set[int]], None]

_pending: dict[str, tuple[Callable[[], None] | None, set[int]]] = {}
_ready = threading.Event()
_adding, _sending = threading.Lock(), threading.Lock()
_pace = Pace(COALESCE)


@lru_cache(maxsize=1024)
def of_link(process: str) -> str:
    """The channel that only this link process listens to."""
    return f"{LINK}-{zlib.crc32(process.encode()):x}"


def wake(
    channel: str, unheard: Callable[[], None] | None = None, about: Collection[int] = (), copy: Any = None
) -> None:
    """Wakes the channel's listeners after the commit, or calls `unheard` if it has none.

    `copy` is ignored. Programs for an earlier release may pass it.
    """

    def hand_over() -> None:
        if unheard or _pace.turn() or not _send_at_once(channel, about):
            _add(channel, about, unheard)
            _call_sender()

    transaction.on_commit(hand_over)


def _words(ids: Collection[int]) -> bytes:
    return b"".join([b"%d " % pk for pk in (ids if 0 < len(ids) <= MAX_IDS else [ANYTHING])])


def _send_at_once(channel: str, ids: Collection[int]) -> bool:
    """In the caller's thread, if that takes no waiting."""
    if not _sending.acquire(blocking=False):
        return False
    try:
        words = _words(ids)
        if not settings.REDIS_URL:
            pipes.write(channel, words)
            return True
        is_sent = (publisher := pubsub.publisher(os.getpid())).send(channel, words)
        if publisher.is_due:
            _call_sender()
        return is_sent
    except Exception:
        return False
    finally:
        _sending.release()


def _add(channel: str, ids: Collection[int], unheard: Callable[[], None] | None = None) -> None:
    with _adding:
        _pending.setdefault(channel, (unheard, set()))[1].update(ids or [ANYTHING])


def _call_sender() -> None:
    _start_sender(os.getpid())
    _ready.set()


@cache
def _start_sender(pid: int) -> None:
    """A thread of its own, so that a slow or absent Redis never delays a request."""

    def run() -> None:
        while _ready.wait():
            _ready.clear()
            _flush()
            time.sleep(COALESCE)

    threading.Thread(target=run, name="wakeups", daemon=True).start()
    atexit.register(_flush)


def _flush() -> None:
    with _sending:
        for channel in pubsub.confirm() if settings.REDIS_URL else ():
            _add(channel, ())
        while _pending:
            with _adding:
                channel, (unheard, ids) = _pending.popitem()
            try:
                listeners = (pubsub.publish if settings.REDIS_URL else pipes.write)(channel, _words(ids))
                if unheard and not listeners:
                    unheard()
            except Exception as error:
                logger.debug("A wake-up was lost: %s", type(error).__name__)


def broker_trouble() -> str | None:
    if settings.REDIS_URL:
        return pubsub.trouble()
    writable = os.access(settings.VAE_DATA_DIR / "broker", os.W_OK)
    return None if writable else "The broker folder in VAE_DATA_DIR is not writable."


async def listen(channel: str, woken: Callable[[], None]) -> None:
    """Calls `woken` on each wake-up, and whenever one may have been missed, until cancelled."""
    await hear([channel], lambda _: woken())


async def hear(channels: Sequence[str], heard: Heard, take: Any = None) -> None:
    """Like `listen`, with the ids. If one may have been missed, they include ANYTHING.

    `take` is ignored, like the `copy` of `wake`.
    """

    def read(channel: str, message: bytes) -> None:
        words = message.split() or [b""]
        heard({int(word) if word.isdigit() and len(word) < 20 else ANYTHING for word in words})

    while pubsub.is_wanted():
        try:
            await (pubsub.subscribe if settings.REDIS_URL else pipes.read)(channels, read)
        except (redis.RedisError, OSError) as error:
            logger.warning("Wake-ups are interrupted, so the %s polls: %s", channels[0], error)
        await asyncio.sleep(2)
