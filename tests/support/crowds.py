"""Devices on a hub in this process, whose frames all arrive at the same moment."""

import asyncio
import threading

import orjson
from django.conf import settings
from django.db import connection
from django.test.utils import CaptureQueriesContext

from apps.access.link import protocol, store
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.mqtt.bridge import rights_of
from apps.core.runtime.database.dbthread import DatabaseThread
from tests.support.waiting import PATIENCE


class _Wire(asyncio.Queue):
    def write(self, frame):
        if (frame := orjson.loads(frame))["type"] in ("ack", "error"):
            self.put_nowait(frame)


def send_at_once(frames):
    """Registers a device for each ueId, and sends its frame. Returns the answers by ueId."""
    (settings.VAE_DATA_DIR / "wake").mkdir(exist_ok=True)

    async def run():
        database = DatabaseThread()
        hub = Hub(database, await database.run(store.Reader))
        running, rights = asyncio.create_task(hub.run()), await database.run(rights_of, "fleet")
        sessions = {ue_id: Session(_Wire(), proven_id=ue_id) for ue_id in frames}
        for session in sessions.values():
            session.vouched = rights
        await asyncio.gather(
            *(protocol.receive(hub, each, b'{"type":"register"}') for each in sessions.values())
        )
        arrived = threading.Event()
        busy = asyncio.create_task(hub.calls.database.run(arrived.wait, PATIENCE))
        await asyncio.sleep(0)
        for ue_id, frame in frames.items():
            protocol.handlers()[frame["type"]](hub, sessions[ue_id], frame | {"id": "1"})
        arrived.set()
        await busy
        answers = {ue_id: await session.wire.get() for ue_id, session in sessions.items()}
        hub.stop()
        await running
        await database.close()
        return answers

    return asyncio.run(asyncio.wait_for(run(), PATIENCE))


def statements_of(service, *arguments):
    """Counts the statements of a call."""
    with CaptureQueriesContext(connection) as queries:
        service(*arguments)
    return len(queries)


def statuses(refusals):
    return [each and each.status for each in refusals]
