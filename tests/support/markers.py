"""Shows that something did not come, in ways that a slow or dead server cannot pass.

Call these once the server has stored whatever might cause it: after the answer to a request or a frame.
"""

from tests.support.messaging import ue
from tests.support.parties import b64, unique
from tests.support.waiting import eventually


class Downlinks:
    """A vehicle gets its deliveries by priority and then in order, from its backlog and live alike."""

    def __init__(self, app, service, notif_uri):
        self.app, self.service, self.notif_uri = app, service, notif_uri

    def __call__(self, *vehicles, service=None, sender=None):
        """The next frame of each is a marker. That is behind all but files and what has the priority LOW."""
        sender, marker = sender or self.app, unique("marker")
        subscription = sender.subscribe(unique("markers"), self.notif_uri)  # No area, and no uplinks.
        for vehicle in vehicles:
            to = {"ueId": vehicle.ue_id, "serviceId": service or self.service}
            sender.send(subscription, marker, receptionRepReq=False, **to)
        for vehicle in vehicles:
            frame = vehicle.receive()
            assert frame.get("payload") == b64(marker), f"{vehicle.ue_id} got {frame}"


def assert_no_message(application, *devices):
    """The next frame of each is a marker, which is behind every MSGin5G message and report."""
    marker = unique("marker")
    for device in devices:
        application.send(ue(device), marker, priority="LOW")
    for device in devices:
        frame = device.receive()
        assert frame.get("payload") == marker, f"{device.ue_id} got {frame}"


def _queues(server, receiver, **filters):
    return server.rows("outbox.Receiver", "pk", url__startswith=f"{receiver.root}/", **filters)


def all_requests(server, receiver):
    """What it has got once the outbox has nothing for it, waiting or in a worker's hands.

    No marker could show that: notifications are in order only for one resource and subject.
    """
    eventually(lambda: not _queues(server, receiver, due_at__isnull=False))
    requests = list(receiver.requests)
    assert not requests or _queues(server, receiver), "the outbox knows it under another URI"
    return requests


def assert_no_retry(server, receiver):
    """After a cancellation. Only what a worker had in hand by then may still leave."""
    eventually(lambda: not _queues(server, receiver, leased_until__isnull=False))
    before = len(receiver.requests)
    assert all_requests(server, receiver)[before:] == []
