import pytest

from tests.support.messaging import Application
from tests.support.waiting import eventually


@pytest.fixture
def new_application(app, new_receiver):
    return lambda client=app, **more: Application(client, new_receiver(), **more)


@pytest.fixture
def billing(new_application):
    return new_application()


@pytest.fixture
def away(server):
    """Disconnects a device, and returns its id."""

    def away(device, at=server):
        device.close()
        eventually(lambda: at.rows("devices.Device", "pk", ue_id=device.ue_id, link=""))
        return device.ue_id

    return away
