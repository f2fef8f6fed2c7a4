"""A vehicle at the broker stays registered, at whichever moment its link process gives it to another."""

import asyncio
from types import SimpleNamespace

import pytest

from apps.access.link import store
from apps.access.link.hub import Hub
from apps.access.mqtt.bridge import rights_of
from apps.access.mqtt.vehicles import Vehicle
from apps.core.devices.services import registry
from apps.core.runtime.database.dbthread import DatabaseThread

pytestmark = pytest.mark.django_db(transaction=True)


class Interrupted(DatabaseThread):
    """Calls `then` between the commit of an operation and the moment when the hub learns of it."""

    def __init__(self):
        super().__init__()
        self.during, self.then, self.came = None, None, asyncio.Event()

    async def run(self, work, *arguments):
        result = await super().run(work, *arguments)
        if work is store.write and self.during in arguments[0] and not self.came.is_set():
            self.then()
            self.came.set()
        return result


async def stays_registered(operation, departs):
    database = Interrupted()
    hub = Hub(database, await database.run(store.Reader))
    broker = SimpleNamespace(backlog=0, publish=lambda *_: None)
    vehicle = Vehicle(hub, broker, "car-7", await database.run(rights_of, "fleet"))
    database.during, database.then = operation, lambda: vehicle.give_up(departs)
    running = asyncio.create_task(hub.run())
    vehicle.take(b'{"type": "register", "serviceIds": ["37"]}')
    await asyncio.wait([vehicle.task])
    if operation is store.restore:
        hub.changes.recover(0)
    await database.came.wait()
    hub.stop()
    await running
    [resumable] = await database.run(registry.at_broker, ["car-7"])
    await database.close()
    return resumable is not None


@pytest.mark.parametrize("departs", [False, True])
@pytest.mark.parametrize("operation", [store.admit, store.restore])
def test_registration_that_is_being_stored_ends_only_if_the_vehicle_has_left(settings, operation, departs):
    (settings.VAE_DATA_DIR / "wake").mkdir(exist_ok=True)

    assert asyncio.run(stays_registered(operation, departs)) is not departs
