"""Wake-ups between processes: Redis pub/sub in production, named pipes in embedded mode.

A wake-up may be lost, and carries at most the ids of rows that are worth a look. Its listener reads the
database, and also does so on a timer.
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
import zlib
from collections.abc import Callable, Collection, Sequence
from functools import cache, lru_cache
from typing import Any

import redis
import redis.asyncio
from django.conf import settings
from django.db import transaction

logger = logging.getLogger(__name__)

LINK = "link"
OUTBOX = "outbox"
SOCKETS = "sockets"
FORWARDER = "forwarder"
ANYTHING = 0  # In place of an id.
MAX_IDS = 200  # A pipe takes 4,096 bytes in one piece.
COALESCE = 0.005
QUIET = 5.0  # Before a subscription is pinged, and then before it is given up.

Heard = Callable[[set[int]], None]

_pending: dict[str, tuple[Callable[[], None] | None, set[int]]] = {}
_ready = threading.Event()
_adding, _sending = threading.Lock(), threading.Lock()


@lru_cache(maxsize=1024)
def of_link(process: str) -> str:
    """The channel that only this link process listens to."""
    return f"{LINK}-{zlib.crc32(process.encode()):x}"


def wake(channel: str, unheard: Callable[[], None] | None = None, about: Collection[int] = ()) -> None:
    """Wakes the channel's listeners after the commit, or calls `unheard` if it has none."""

    def hand_over() -> None:
        with _adding:
            _pending.setdefault(channel, (unheard, set()))[1].update(about or [ANYTHING])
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
            with _adding:
                channel, (unheard, ids) = _pending.popitem()
            about = b"".join([b"%d " % pk for pk in (ids if len(ids) <= MAX_IDS else [ANYTHING])])
            try:
                listeners = (_publish if settings.REDIS_URL else _write_pipes)(channel, about)
                if unheard and not listeners:
                    unheard()
            except Exception as error:
                logger.debug("A wake-up was lost: %s", type(error).__name__)


@cache
def _redis() -> redis.Redis:
    return redis.Redis.from_url(settings.REDIS_URL, socket_timeout=2, socket_connect_timeout=2)


@cache
def _publisher(pid: int) -> Any:
    """A bare connection, which spares each wake-up the client's pool and retries."""
    return _redis().connection_pool.make_connection()


def _publish(channel: str, about: bytes) -> object:
    """Tries twice, since Redis may have closed a connection that was idle."""
    connection = _publisher(os.getpid())
    command = connection.pack_command(b"PUBLISH", settings.REDIS_PREFIX + channel, about)
    try:
        connection.send_packed_command(command)
        return connection.read_response()
    except redis.ConnectionError:
        connection.send_packed_command(command)
        return connection.read_response()


def _write_pipes(channel: str, about: bytes) -> int:
    listeners = 0
    for path in (settings.VAE_DATA_DIR / "wake").iterdir():
        if path.suffix != f".{channel}":
            continue
        try:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb", buffering=0) as pipe:
                pipe.write(about)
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
        _publisher.cache_clear()
        return f"Cannot use Redis (REDIS_URL): {error}"
    return None


async def listen(channel: str, woken: Callable[[], None]) -> None:
    """Calls `woken` on each wake-up, and whenever one may have been missed, until cancelled."""
    await hear([channel], lambda _: woken())


async def hear(channels: Sequence[str], heard: Heard) -> None:
    """Like `listen`, with the ids. If one may have been missed, they include ANYTHING."""
    while _is_wanted():
        try:
            await (_subscribe if settings.REDIS_URL else _read_pipes)(channels, heard)
        except (redis.RedisError, OSError) as error:
            logger.warning("Wake-ups are interrupted, so the %s polls: %s", channels[0], error)
        await asyncio.sleep(2)


def _ids_in(about: object) -> set[int]:
    words = about.split() if isinstance(about, bytes) else []
    return {int(word) for word in words if word.isdigit() and len(word) < 20} or {ANYTHING}


def _is_wanted() -> bool:
    """redis-py writes under `wait_for`, which before Python 3.12 can swallow a cancellation.

    Whoever waits for the listener's end would wait for good, and with it the outbox.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
    return True


async def _subscribe(channels: Sequence[str], heard: Heard) -> None:
    client = redis.asyncio.Redis.from_url(settings.REDIS_URL, socket_connect_timeout=2, socket_keepalive=True)
    async with client, client.pubsub() as subscription:
        async with asyncio.timeout(QUIET):
            await subscription.subscribe(*[settings.REDIS_PREFIX + channel for channel in channels])
        asked = False
        while _is_wanted():
            if message := await subscription.get_message(timeout=QUIET):
                asked = False
                if message["type"] != "pong":  # The first one confirms the subscription.
                    heard(_ids_in(message["data"]))
            elif asked:
                raise TimeoutError("Redis does not answer")
            else:
                asked = True
                await subscription.ping()


async def _read_pipes(channels: Sequence[str], heard: Heard) -> None:
    loop = asyncio.get_running_loop()

    def read(pipe: int) -> None:
        with contextlib.suppress(BlockingIOError):
            heard(_ids_in(os.read(pipe, 65536)))

    with contextlib.ExitStack() as stack:
        for channel in channels:
            draft = settings.VAE_DATA_DIR / "wake" / uuid.uuid4().hex
            os.mkfifo(draft, 0o600)
            # Opened for writing too, so that it never reads as closed; named only once it has a reader.
            stack.callback(os.close, pipe := os.open(draft, os.O_RDWR | os.O_NONBLOCK))
            stack.callback(draft.rename(draft.with_suffix(f".{channel}")).unlink, missing_ok=True)
            loop.add_reader(pipe, read, pipe)
            stack.callback(loop.remove_reader, pipe)
        heard({ANYTHING})
        await loop.create_future()
