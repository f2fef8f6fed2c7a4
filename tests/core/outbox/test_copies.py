"""A worker that sends a notification from its wake-up's copy does what reading alone would have done."""

import time
from datetime import timedelta

import pytest
from django.db import transaction
from django.utils import timezone

from apps.core.clients.models import Client, new_signing_secret
from apps.core.clients.services import create_client
from apps.core.outbox import following, lanes
from apps.core.outbox.copies import Copy
from apps.core.outbox.dispatcher import Dispatcher
from apps.core.outbox.models import Notification
from apps.core.outbox.outcomes import Outcome
from apps.core.outbox.queue import Holding
from apps.core.outbox.services import Notice, notify_some, receiver_id
from apps.core.outbox.shares import Part, Share
from apps.core.sbi.models import Resource
from tests.support.wakes import kept_copies

pytestmark = pytest.mark.django_db(transaction=True)
URL = "http://127.0.0.1:9/"


class Outbox:
    """A healthy receiver's lane, whose first notification has been sent and stored."""

    def __init__(self, copies):
        self.copies, (self.client, _) = copies, create_client("app", "app")
        self.resource = Resource.objects.create(client=self.client)
        self.pk, clock = receiver_id(self.client.pk, URL), time.monotonic()
        self.lane = lanes.Lane(self.client.pk, 4, renewed_at=clock, is_healthy=True, succeeded_at=clock)
        self.add()
        [self.lane.newest] = self.read()
        following.follow([Outcome(self.lane.newest, "HTTP 204", 204)], {})

    def add(self, body="é", **options):
        later = timezone.now() + timedelta(hours=1)
        notice = Notice(self.client.pk, URL, "test", body, later, self.resource.pk, "car", **options)
        self.copies.clear()
        with transaction.atomic():
            notify_some([notice], [], is_last=True)

    def read(self):
        return following.follow([], {self.pk: (self.client.pk, Holding())})[1][self.pk]

    def from_copy(self):
        return self.lane.next_job(Copy(*self.copies[0])) if self.copies else None


@pytest.fixture
def outbox(monkeypatch):
    for name in ("RENEW", "RENEW_SHARED", "LINGER", "COPY_LIFE"):
        monkeypatch.setattr(lanes, name, 600)
    return Outbox(kept_copies(monkeypatch))


def test_copy_is_what_a_read_gives(outbox):
    outbox.add(related="/a")

    job, [read] = outbox.from_copy(), outbox.read()

    assert job._replace(created=0, expires=0) == read._replace(created=0, expires=0)
    assert (job.created, job.expires) == pytest.approx((read.created, read.expires), abs=0.002, rel=0)


def test_copy_waits_until_all_before_it_are_sent(outbox):
    outbox.add()
    [first] = outbox.read()
    outbox.add()
    assert not outbox.from_copy()

    outbox.lane.sent.append(Outcome(first, "HTTP 204", 204))

    assert outbox.from_copy()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda it: Client.objects.update(enabled=False),
        lambda it: Client.objects.update(signing_secret=new_signing_secret()),
        lambda it: Client.objects.update(
            earlier_signing_secret="old", earlier_signing_until=timezone.now() + timedelta(hours=1)
        ),
        lambda it: Resource.objects.update(ended_at=timezone.now()),
        lambda it: setattr(it.lane, "is_healthy", False),
        lambda it: setattr(it.lane, "renewed_at", time.monotonic() - 601),
        lambda it: setattr(it.lane, "part", Part(others={"another": Share(1, 0, 0)})),
        lambda it: it.lane.busy.update({1: 0}),
        lambda it: setattr(it.lane, "newest", it.lane.newest._replace(id=10**18)),
    ],
)
def test_copy_is_not_used_when_a_read_could_say_otherwise(outbox, spoil):
    spoil(outbox)
    outbox.add()

    assert Notification.objects.filter(ended_at=None).count() == 1
    assert outbox.from_copy() is None


def test_late_copy_is_not_used(outbox):
    outbox.add()

    assert outbox.lane.next_job(Copy(*outbox.copies[0])._replace(created=time.time() - 601)) is None


@pytest.mark.parametrize("is_between_steps", [True, False])
def test_copy_is_taken_once_and_never_during_a_read(outbox, monkeypatch, is_between_steps):
    worker = Dispatcher(None)
    worker.lanes[outbox.pk], worker.is_between_steps = outbox.lane, is_between_steps
    monkeypatch.setattr(worker, "_staff", lambda *_: None)
    outbox.add()

    taken = [worker._take_copy(outbox.copies[0]) for _ in range(2)]

    assert (taken, len(outbox.lane.waiting)) == ([is_between_steps, False], is_between_steps)
