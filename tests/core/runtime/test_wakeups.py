import asyncio
import contextlib

import pytest
from redis.asyncio import Connection

from apps.core.runtime.processes import pubsub, wakeups
from tests.support.server import PRODUCTION
from tests.support.waiting import PATIENCE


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
