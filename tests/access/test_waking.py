"""A delivery for one device concerns only the process that reaches it."""

import asyncio
import threading

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from apps.access.link.store import Feed
from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import deliveries
from apps.core.runtime.processes import wakeups
from tests.support.waiting import eventually

pytestmark = pytest.mark.django_db(transaction=True)
CHANNELS = {
    "all": wakeups.LINK,
    "forwarder": wakeups.FORWARDER,
    "north": wakeups.of_link("north"),
    "south": wakeups.of_link("south"),
}


@pytest.fixture
def hold():
    client, _ = create_client("app", "app")

    def hold(*addresses):
        drafts = [
            deliveries.draft(Delivery, None, {"type": "x"}, address=to, client=client) for to in addresses
        ]
        deliveries.hold(*drafts)
        return [draft.pk for draft in drafts]

    return hold


@pytest.fixture
def heard(settings):
    (settings.VAE_DATA_DIR / "wake").mkdir(exist_ok=True)
    heard, loop = {name: set() for name in CHANNELS}, asyncio.new_event_loop()
    tasks = [loop.create_task(wakeups.hear([CHANNELS[name]], own.update)) for name, own in heard.items()]
    thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait(tasks)])
    thread.start()
    eventually(lambda: all(heard.values()))
    yield heard
    for task in tasks:
        loop.call_soon_threadsafe(task.cancel)
    thread.join()
    loop.close()


@pytest.mark.parametrize("together", [True, False])
def test_only_the_process_that_reaches_the_device_is_woken(hold, heard, together):
    Device.objects.bulk_create(
        [
            Device(ue_id="é:1", link="north"),
            Device(ue_id="2", link="south", route="v1ae"),
            Device(ue_id="away"),
        ]
    )
    addresses = ["ue:é:1", "ue:2", "ue:away", "ue:unknown", "group:é:1"]
    north, routed, _, _, group = hold(*addresses) if together else [hold(to)[0] for to in addresses]

    marker = 10**17
    for channel in CHANNELS.values():
        wakeups.wake(channel, about=[marker])
    eventually(lambda: all(marker in own for own in heard.values()))

    rest = {name: own - {marker, wakeups.ANYTHING} for name, own in heard.items()}
    assert rest == {"all": {group}, "forwarder": {routed}, "north": {north}, "south": set()}


@pytest.mark.parametrize("woken_for", [(), (0,), (0, 1, 2, 3)])
def test_link_gets_its_own_in_order_whatever_wake_ups_were_lost(hold, woken_for):
    feed = Feed()
    ids = hold("ue:here", "ue:there", "geo:town", "ue:here")

    found, _, _ = feed.read({"here"}, [ids[place] for place in woken_for])

    assert [held.id for held in found] == [ids[0], ids[2], ids[3]]
    assert feed.read({"here", "there"}, ids)[0] == []


def test_link_reads_no_frame_of_another_links_device(hold):
    feed = Feed()
    [pk] = hold("ue:there")

    with CaptureQueriesContext(connection) as queries:
        feed.read({"here"})

    assert feed.deliveries.cursor == pk
    assert not any("frame" in query["sql"] for query in queries)
