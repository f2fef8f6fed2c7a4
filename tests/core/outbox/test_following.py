"""A dispatcher in this process, on the short way."""

import asyncio
from datetime import timedelta

import pytest
from django.utils import timezone

from apps.core.clients.services import create_client
from apps.core.outbox import dispatcher, following
from apps.core.outbox.models import Notification, Receiver
from apps.core.outbox.outcomes import Outcome
from apps.core.outbox.services import Notice, notify

pytestmark = pytest.mark.django_db(transaction=True)


def test_rows_are_not_sent_if_the_lease_has_passed_on_during_their_read(monkeypatch):
    client, _ = create_client("app", "app")
    later, sent, overtaken = timezone.now() + timedelta(hours=1), [], []

    def add(body):
        notify(Notice(client.pk, "http://127.0.0.1:9/", "test", body, later, final=True))

    async def send(job):
        sent.append(job.body)
        worker._touch(job.receiver_id)
        return Outcome(job, "HTTP 204", 204)

    def slow(stored, wanted, real=following.follow):
        if wanted and not overtaken:
            add("second")
            overtaken.append(Receiver.objects.update(leased_by="another", leased_until=later))
            for lane in worker.lanes.values():
                lane.renewed_at -= 3
        return real(stored, wanted)

    monkeypatch.setattr(following, "follow", slow)
    monkeypatch.setattr("apps.core.outbox.lanes.RENEW", 600)
    monkeypatch.setattr("apps.core.outbox.lanes.LINGER", 600)
    worker = dispatcher.Dispatcher(send)
    add("first")

    asyncio.run(worker.run(lambda: len(sent) > 1 or bool(overtaken and not worker.lanes), 30))

    assert (sent, overtaken) == (["first"], [1])
    assert dict(Notification.objects.values_list("body", "state")) == {"first": "sent", "second": "pending"}
