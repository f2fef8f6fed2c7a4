"""A vehicle's answers are read while its other frames wait for the database."""

import asyncio
import threading
from types import SimpleNamespace

import orjson
import pytest

from apps.access.link import protocol, store
from apps.access.link.handlers import answer_with
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.mqtt import vehicles
from apps.access.mqtt.bridge import rights_of
from apps.access.websocket import intake
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.runtime.database.dbthread import DatabaseThread
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.django_db(transaction=True)


def on_socket(hub, rights, frames):
    session = Session(SimpleNamespace(write=frames.put_nowait), proven_id="car")
    session.vouched = rights
    return intake.Intake(hub, session, lambda: True).take, intake.MAX_FRAMES - 1


def at_broker(hub, rights, frames):
    broker = SimpleNamespace(backlog=0, publish=lambda _, frame, *more: frames.put_nowait(frame))
    return vehicles.Vehicle(hub, broker, "car", rights).take, vehicles.MAX_WAITING


@pytest.mark.parametrize("transport", [on_socket, at_broker])
def test_answer_passes_frames_that_wait(settings, monkeypatch, transport):
    (settings.VAE_DATA_DIR / "wake").mkdir(exist_ok=True)
    settings.VAE_LINK_REPEAT = 600
    rights, begun, released = rights_of("fleet"), threading.Event(), threading.Event()
    draft = deliveries.draft(Delivery, None, {"type": "x"}, address="ue:car", client_id=rights.client_id)
    deliveries.hold(draft)

    def slow():
        begun.set()
        assert released.wait(PATIENCE)

    monkeypatch.setitem(protocol.handlers(), "slow", lambda *given: answer_with(*given, slow))

    async def run():
        database, frames = DatabaseThread(), asyncio.Queue()
        hub = Hub(database, await database.run(store.Reader))
        running = asyncio.create_task(hub.run())
        take, room = transport(hub, rights, frames)
        take(b'{"type": "register"}')
        downlink = orjson.loads(await frames.get())
        take(b'{"type": "slow", "id": "slow"}')
        await asyncio.to_thread(begun.wait, PATIENCE)
        for number in range(room):
            take(orjson.dumps({"type": "unsubscribe", "id": str(number), "geoId": "ack"}))

        take(orjson.dumps({"type": "ack", "id": downlink["id"]}))

        while not await database.run(Delivery.objects.filter(result="SUCCESS").exists):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        assert frames.empty()
        released.set()
        answers = [orjson.loads(await frames.get()) for _ in range(room + 1)]
        hub.stop()
        await running
        await database.close()
        return answers

    answers = asyncio.run(asyncio.wait_for(run(), 2 * PATIENCE))

    assert [each["id"] for each in answers] == ["slow", *map(str, range(len(answers) - 1))]
    assert {each["type"] for each in answers} == {"ack"}
