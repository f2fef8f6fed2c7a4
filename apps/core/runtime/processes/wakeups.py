"""Wake-ups between processes: Redis pub/sub in production, named pipes in embedded mode.

A wake-up carries nothing and may be lost. Its listener reads the database, and also does so on a timer.
"""

import asyncio
import atexit
import contextlib
import errno
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable
from functools import cache

import redis
import redis.asyncio
from django.conf import settings
from django.db import transaction

logger = logging.getLogger(__name__)

LINK = "link"
OUTBOX = "outbox"
SOCKETS = "sockets"
COALESCE = 0.005
QUIET = 5.0  # Before a subscription is pinged, and then before it is given up.

_pending: dict[str, Callable[[], None] | None] = {}
_ready = threading.Event()
_sending = threading.Lock()


def wake(channel: str, unheard: Callable[[], None] | None = None) -> None:
    """Wakes the channel's listeners after the commit, or calls `unheard` if it has none."""

    def hand_over() -> None:
        _pending[channel] = unheard
        _start_sender(os.getpid())
        _ready.set()

    transaction.on_commit(hand_over)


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
        while _pending:
            channel, unheard = _pending.popitem()
            try:
                listeners = _publish(channel) if settings.REDIS_URL else _write_pipes(channel)
                if unheard and not listeners:
                    unheard()
            except Exception as error:
                logger.debug("A wake-up was lost: %s", type(error).__name__)


@cache
def _redis() -> redis.Redis:
    return redis.Redis.from_url(settings.REDIS_URL, socket_timeout=2, socket_connect_timeout=2)


def _publish(channel: str) -> object:
    return _redis().publish(settings.REDIS_PREFIX + channel, "")


def _write_pipes(channel: str) -> int:
    listeners = 0
    for path in (settings.VAE_DATA_DIR / "wake").iterdir():
        if path.suffix != f".{channel}":
            continue
        try:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb", buffering=0) as pipe:
                pipe.write(b"!")
            listeners += 1
        except OSError as error:
            if error.errno == errno.ENXIO:  # No reader: its process was killed.
                path.unlink(missing_ok=True)
    return listeners


def broker_trouble() -> str | None:
    if not settings.REDIS_URL:
        writable = os.access(settings.VAE_DATA_DIR / "broker", os.W_OK)
        return None if writable else "The broker folder in VAE_DATA_DIR is not writable."
    try:
        _redis().set(f"{settings.REDIS_PREFIX}writable", "", ex=1)  # A replica would answer a ping.
    except (redis.RedisError, ValueError) as error:
        _redis.cache_clear()  # A new connection may lead to the new primary.
        return f"Cannot use Redis (REDIS_URL): {error}"
    return None


async def listen(channel: str, woken: Callable[[], None]) -> None:
    """Calls `woken` on each wake-up, and whenever one may have been missed, until cancelled."""
    while _is_wanted():
        try:
            await (_subscribe if settings.REDIS_URL else _read_pipe)(channel, woken)
        except (redis.RedisError, OSError) as error:
            logger.warning("Wake-ups are interrupted, so the %s polls: %s", channel, error)
        await asyncio.sleep(2)


def _is_wanted() -> bool:
    """redis-py writes under `wait_for`, which before Python 3.12 can swallow a cancellation.

    Whoever waits for the listener's end would wait for good, and with it the outbox.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
    return True


async def _subscribe(channel: str, woken: Callable[[], None]) -> None:
    client = redis.asyncio.Redis.from_url(settings.REDIS_URL, socket_connect_timeout=2, socket_keepalive=True)
    async with client, client.pubsub() as subscription:
        async with asyncio.timeout(QUIET):
            await subscription.subscribe(settings.REDIS_PREFIX + channel)
        asked = False
        while _is_wanted():
            if message := await subscription.get_message(timeout=QUIET):
                asked = False
                if message["type"] != "pong":  # The first one confirms the subscription.
                    woken()
            elif asked:
                raise TimeoutError("Redis does not answer")
            else:
                asked = True
                await subscription.ping()


async def _read_pipe(channel: str, woken: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    draft = settings.VAE_DATA_DIR / "wake" / uuid.uuid4().hex
    os.mkfifo(draft, 0o600)
    # Opened for writing too, so that it never reads as closed; named only once it has a reader.
    pipe = os.open(draft, os.O_RDWR | os.O_NONBLOCK)
    path = draft.rename(draft.with_suffix(f".{channel}"))

    def read() -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(pipe, 65536)
        woken()

    loop.add_reader(pipe, read)
    try:
        woken()
        await loop.create_future()
    finally:
        loop.remove_reader(pipe)
        path.unlink(missing_ok=True)
        os.close(pipe)
