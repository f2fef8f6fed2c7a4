import asyncio
import contextlib
import os

import psycopg
import pytest
import redis
from redis.asyncio import Connection

from apps.core.runtime.processes import heartbeats, installation, pipes, pubsub, wakeups
from tests.support.server import PRODUCTION
from tests.support.services import Redis
from tests.support.waiting import PATIENCE, eventually


@pytest.mark.skipif(not PRODUCTION, reason="it needs Redis")
def test_listener_ends_although_its_cancellation_is_lost_in_a_ping(monkeypatch):
    async def listen():
        pinging, pinged_again = asyncio.Event(), asyncio.get_running_loop().create_future()

        async def send(self, *words, real=Connection.send_command, **options):
            if words != ("PING",):
                return await real(self, *words, **options)
            if pinging.is_set():
                pinged_again.set_result(None)
                raise asyncio.CancelledError
            pinging.set()
            with contextlib.suppress(asyncio.CancelledError):  # As `wait_for` can before Python 3.12.
                await asyncio.sleep(PATIENCE)
            return await real(self, *words, **options)

        monkeypatch.setattr(Connection, "send_command", send)
        listener = asyncio.create_task(wakeups.listen("test", lambda: None))
        await pinging.wait()
        listener.cancel()
        await asyncio.wait([listener])
        return pinged_again.done()

    monkeypatch.setattr(pubsub, "QUIET", 0.5)

    assert not asyncio.run(listen())


def heard_after(act):
    """What a listener hears of the wake-ups of `act`, up to a marker."""

    async def listen():
        heard, marker = asyncio.Queue(), 10**17
        listener = asyncio.create_task(wakeups.hear(["test"], heard.put_nowait))
        async with asyncio.timeout(PATIENCE):
            await heard.get()
            await asyncio.to_thread(act)
            await asyncio.to_thread(wake, marker)
            ids = set()
            while marker not in ids:
                ids |= await heard.get()
        listener.cancel()
        await asyncio.wait([listener])
        return ids - {marker}

    return asyncio.run(listen())


def wake(pk):
    wakeups.wake("test", about=[pk])
    wakeups._flush()


@pytest.fixture
def at_once(settings, monkeypatch):
    """No wake-up is coalesced, or left to the sender's thread."""
    (settings.VAE_DATA_DIR / "wake").mkdir(exist_ok=True)
    monkeypatch.setattr(wakeups.transaction, "on_commit", lambda act: act())
    monkeypatch.setattr(wakeups._pace, "spacing", 0)
    monkeypatch.setattr(wakeups, "_call_sender", lambda: None)
    wake(1)


def test_listener_hears_the_id_in_a_wake_up_that_an_earlier_release_has_added_a_copy_to(at_once):
    def act():
        (pubsub.publish if PRODUCTION else pipes.write)("test", b"2 ~c2VhbGVk ")
        wake(3)

    assert heard_after(act) >= {2, 3}


@pytest.fixture
def own_redis(settings):
    with contextlib.closing(Redis()) as server:
        settings.REDIS_URL = server.url
        pubsub._client.cache_clear()
        pubsub.publisher.cache_clear()
        yield server
    pubsub._client.cache_clear()
    pubsub.publisher.cache_clear()


def test_wake_up_on_a_connection_that_redis_has_closed_is_made_up_for(own_redis, at_once):
    def act():
        with redis.Redis.from_url(own_redis.url) as client:
            assert client.client_kill_filter(_type="normal")
        wake(7)

    assert heard_after(act) & {7, wakeups.ANYTHING}


def test_sender_stops_before_a_silent_redis_could_block_it(own_redis, at_once):
    publisher = pubsub.publisher(os.getpid())

    sent = [publisher.send("test", bytes(1000)) for _ in range(100)]

    assert 0 < sum(sent) <= pubsub.MAX_UNCONFIRMED // 1000
    assert pubsub.confirm() == set()
    assert publisher.send("test", b"1")


@pytest.fixture
def look(transactional_db, monkeypatch):
    """As a process that has just started."""

    def look():
        monkeypatch.setattr(installation, "_known", installation._Known())
        return installation.prefixes()

    return look


@pytest.mark.skipif(not PRODUCTION, reason="it needs PostgreSQL")
def test_another_database_of_redis_is_another_installation(settings, look):
    settings.REDIS_URL = "redis://127.0.0.1/0"
    first = look()
    settings.REDIS_URL = "redis://127.0.0.1/1"

    assert look() != first


@pytest.mark.skipif(not PRODUCTION, reason="it needs PostgreSQL")
def test_prefix_of_v2_is_used_while_its_sessions_last(settings, look, monkeypatch):
    [own] = look()
    name = settings.DATABASES["default"]["NAME"]

    with psycopg.connect(settings.DATABASE_URL, dbname=name, application_name="vae-0123456789ab"):
        assert look() == (own, settings.REDIS_PREFIX)

    monkeypatch.setattr(installation, "RECHECK", 0.1)
    eventually(lambda: installation.prefixes() == (own,))


@pytest.mark.skipif(not PRODUCTION, reason="it needs PostgreSQL")
def test_wake_ups_pass_both_ways_while_v2_has_a_heartbeat(settings, look, at_once):
    heartbeats.beat("link", "old-host:7:a1b2c3")
    look()
    channel = f"{settings.REDIS_PREFIX}test"

    with redis.Redis.from_url(settings.REDIS_URL) as v2, v2.pubsub() as listener:
        listener.subscribe(channel)
        eventually(listener.get_message)

        assert heard_after(lambda: (wake(5), v2.publish(channel, b"6 "))) >= {5, 6}
        assert eventually(listener.get_message)["data"] == b"5 "
