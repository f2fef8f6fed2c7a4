"""A frame that takes a transaction of its own holds up only its own device."""

import asyncio
import threading

import orjson
import pytest

from apps.access.link import protocol, store
from apps.access.link.handlers import answer_with
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.mqtt.bridge import rights_of
from apps.core.devices.models import Device
from apps.core.runtime.database.dbthread import DatabaseThread
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.django_db(transaction=True)


class Wire(asyncio.Queue):
    def write(self, frame):
        self.put_nowait(orjson.loads(frame))


async def send(hub, session, *frames):
    for frame in frames:
        await protocol.receive(hub, session, orjson.dumps(frame))


def test_slow_call_keeps_its_place_among_its_devices_frames_and_delays_no_other(settings, monkeypatch):
    (settings.VAE_DATA_DIR / "wake").mkdir(exist_ok=True)
    begun, released = threading.Event(), threading.Event()

    def slow():
        seen = Device.objects.get(ue_id="slow").geo_ids
        begun.set()
        assert released.wait(PATIENCE)
        return {"seen": seen}

    monkeypatch.setitem(protocol.handlers(), "slow", lambda *given: answer_with(*given, slow))

    async def run():
        database = DatabaseThread()
        hub = Hub(database, await database.run(store.Reader))
        running, rights = asyncio.create_task(hub.run()), await database.run(rights_of, "fleet")
        first, second = (Session(Wire(), proven_id=name) for name in ("slow", "quick"))
        first.vouched = second.vouched = rights
        before, after = ({"type": "subscribe", "id": name, "geoId": name} for name in ("before", "after"))
        frames = {"type": "register"}, before, {"type": "slow", "id": "slow"}, after
        sending = asyncio.create_task(send(hub, first, *frames))
        await asyncio.to_thread(begun.wait, PATIENCE)

        await send(hub, second, {"type": "register"}, after)
        assert await second.wire.get() == {"type": "ack", "id": "after"}
        assert first.wire.qsize() == 1

        released.set()
        answers = [await first.wire.get() for _ in range(3)]
        await sending
        hub.stop()
        await running
        await database.close()
        return answers

    answers = asyncio.run(asyncio.wait_for(run(), PATIENCE))

    assert [each["id"] for each in answers] == ["before", "slow", "after"]
    assert answers[1]["seen"] == ["before"]
