import asyncio

import pytest

from apps.core.runtime.processes import broadcasts, pipes, pubsub
from tests.support.parties import unique
from tests.support.server import PRODUCTION
from tests.support.waiting import PATIENCE


@pytest.fixture
def heard_after(settings, monkeypatch):
    """What a listener hears of `act`, which gets the channel and a way to send as another process."""
    (settings.VAE_DATA_DIR / "wake").mkdir(exist_ok=True)
    channel = unique("test")

    def send(*values):
        with monkeypatch.context() as patch:
            patch.setattr(broadcasts, "_name_of", lambda _: b"another")
            broadcasts._send(channel, list(values))

    async def listen(act):
        heard = []
        listener = asyncio.create_task(broadcasts.listen(channel, heard.append))
        async with asyncio.timeout(PATIENCE):
            while not heard:
                send("hello")
                await asyncio.sleep(0.02)
            act(channel, send)
            send("marker")
            while "marker" not in heard:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        listener.cancel()
        await asyncio.wait([listener])
        return [value for value in heard if value not in ("hello", "marker")]

    return lambda act: asyncio.run(listen(act))


def test_values_of_any_size_arrive_in_order(heard_after):
    values = [{"n": 1}, "x" * 30_000, None]

    assert heard_after(lambda _, send: [send(*values), send(2)]) == [*values, 2]


def test_own_values_and_forged_ones_are_not_heard(heard_after, settings):
    def act(channel, send):
        broadcasts._send(channel, ["own"])
        for line in (b'x 0 1 ["forged"]\n', b"x 1 2 rest\n", b"x 0 2 start\n", b"\xff\n", b"x y z w\n"):
            (pubsub.publish_and_wait if PRODUCTION else pipes.write)(channel, line)
        key, settings.SECRET_KEY = settings.SECRET_KEY, "another key"
        send("under another key")
        settings.SECRET_KEY = key

    assert heard_after(act) == []
