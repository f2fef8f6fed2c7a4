"""Wake-ups over Redis. One thread at a time may publish."""

import asyncio
import math
import os
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import redis
import redis.asyncio
from django.conf import settings

from apps.core.runtime.processes import installation

QUIET = 5.0  # Between a subscription's pings, and for an answer.
CONFIRM = 1.0  # Seconds after which a publisher's answers are read.
MAX_UNCONFIRMED = 16 * 1024  # Bytes. They fit a socket's buffer, even if Redis reads nothing.


@cache
def _client() -> redis.Redis:
    return redis.Redis.from_url(settings.REDIS_URL, socket_timeout=2, socket_connect_timeout=2)


class Publisher:
    """A bare connection, which spares each wake-up the client's pool and retries."""

    def __init__(self) -> None:
        self.connection: Any = _client().connection_pool.make_connection()
        self.unconfirmed: list[str] = []  # The channels of those whose answers are unread.
        self.size, self.answered_at = 0, -math.inf

    @property
    def is_due(self) -> bool:
        """For `confirm`."""
        return self.size > MAX_UNCONFIRMED * 3 // 4 or time.monotonic() > self.answered_at + CONFIRM

    def send(self, channel: str, message: bytes) -> bool:
        """Without waiting for the answer. False if it would have to wait for anything else."""
        if not self.connection.is_connected:
            return False
        command = b"".join(commands := _commands(channel, message))
        if self.size + len(command) > MAX_UNCONFIRMED:
            return False
        self.connection.send_packed_command([command], check_health=False)
        self.unconfirmed += [channel] * len(commands)
        self.size += len(command)
        return True

    def confirm(self) -> set[str]:
        channels, self.unconfirmed, self.size = self.unconfirmed, [], 0
        try:
            for _ in channels:
                if not self.connection.is_connected:
                    return set(channels)
                self._answer()
        except redis.RedisError:
            self.connection.disconnect()
            return set(channels)
        return set()

    def publish(self, channel: str, message: bytes) -> int:
        return sum(self._ask([command]) for command in _commands(channel, message))

    def _ask(self, command: list[bytes]) -> int:
        """Tries twice, since Redis may have closed a connection that was idle."""
        try:
            self.connection.send_packed_command(command)
            return self._answer()
        except redis.ConnectionError:
            self.connection.send_packed_command(command)
            return self._answer()

    def _answer(self) -> int:
        listeners, self.answered_at = self.connection.read_response(), time.monotonic()
        return listeners


def _commands(channel: str, message: bytes) -> list[bytes]:
    form = b"*3\r\n$7\r\nPUBLISH\r\n$%d\r\n%b\r\n$%d\r\n%b\r\n"
    names = [(prefix + channel).encode() for prefix in installation.prefixes()]
    return [form % (len(name), name, len(message), message) for name in names]


@cache
def publisher(pid: int) -> Publisher:
    return Publisher()


def confirm() -> set[str]:
    """Reads the answers to what was sent, and returns the channels that may have missed something."""
    try:
        return publisher(os.getpid()).confirm()
    except ValueError:  # Of REDIS_URL, which `trouble` reports.
        return set()


def publish(channel: str, message: bytes) -> int:
    """Returns the number of listeners. `confirm` must come first."""
    return publisher(os.getpid()).publish(channel, message)


def publish_and_wait(channel: str, message: bytes) -> None:
    """Publishes on a connection of the pool, so any thread may call it."""
    _client().publish(installation.prefixes()[0] + channel, message)


def trouble() -> str | None:
    try:
        _probe(_client())
    except redis.exceptions.NoPermissionError as error:
        needed = f"~{settings.REDIS_PREFIX}* &{settings.REDIS_PREFIX}* +@all -@dangerous"
        return (
            f"The user in REDIS_URL lacks a right to keys, channels or commands. Give it {needed} ({error})"
        )
    except (redis.RedisError, ValueError) as error:
        _client.cache_clear()  # A new connection may lead to the new primary.
        publisher.cache_clear()
        return f"Cannot use Redis (REDIS_URL): {error}"
    return None


def _probe(client: redis.Redis) -> None:
    """Does what wake-ups and Celery do. A replica, or a user without rights, would answer a ping."""
    name = f"{settings.REDIS_PREFIX}probe"
    with client.pipeline() as steps:
        steps.ping()
        steps.lpush(name, "")
        steps.brpop([name], 1)
        steps.publish(name, "")
        steps.execute()
    with client.pubsub() as subscription:
        subscription.subscribe(name)
        subscription.get_message(timeout=2)


def is_wanted() -> bool:
    """redis-py writes under `wait_for`, which before Python 3.12 can swallow a cancellation.

    Whoever waits for the listener's end would wait for good, and with it the outbox.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
    return True


async def subscribe(channels: Sequence[str], heard: Callable[[str, bytes], None]) -> None:
    """Until cancelled. Each channel's first message is empty. redis-py's `PubSub` would double the cost."""
    prefixes = await asyncio.to_thread(installation.prefixes)
    names = {(prefix + channel).encode(): channel for prefix in prefixes for channel in channels}
    options: dict[str, Any] = {"socket_connect_timeout": 2, "socket_keepalive": True}
    connection = redis.asyncio.ConnectionPool.from_url(settings.REDIS_URL, **options).make_connection()
    is_silent = False

    async def read() -> None:
        nonlocal is_silent
        async with asyncio.timeout(QUIET):
            await connection.send_command("SUBSCRIBE", *names)
        connection.socket_timeout = None
        while is_wanted():
            message, is_silent = await connection.read_response(push_request=True), False
            if isinstance(message, list) and message[0] in (b"message", b"subscribe"):
                heard(names[message[1]], message[2] if message[0] == b"message" else b"")

    reader = asyncio.create_task(read())
    try:
        while is_wanted() and not (await asyncio.wait([reader], timeout=QUIET))[0]:
            if is_silent or not connection.is_connected:
                raise TimeoutError("Redis does not answer")
            is_silent = True
            await connection.send_command("PING", check_health=False)
        reader.result()
    finally:
        reader.cancel()
        await asyncio.gather(reader, return_exceptions=True)
        await connection.disconnect(nowait=True)
