"""One client's notifications do not hold up another's, and a backlog does not hold up a warning.

A dispatcher runs in this process, on the database. The tests judge by the order of its requests.
"""

import asyncio
from collections import defaultdict
from datetime import timedelta
from functools import partial

import pytest
from django.db import transaction
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from apps.core.clients.services import create_client
from apps.core.outbox import dispatcher, fairness, lanes, leases, webhooks
from apps.core.outbox.http import GuardedClient
from apps.core.outbox.models import Notification, Priority
from apps.core.outbox.outcomes import Outcome
from apps.core.outbox.queue import Holding
from apps.core.outbox.services import Notice, notify, receiver_id
from apps.core.runtime.processes import wakeups
from tests.support.receiver import HANG, Receiver

ROOT = "http://127.0.0.1:9"  # Nothing is sent there: the tests answer in its place.


def notices(client, count=1, receivers=1, cars=1, root=ROOT, body=None, **more):
    later = timezone.now() + timedelta(hours=1)
    return [
        Notice(
            client, f"{root}/{n % receivers}", "test", body or str(n), later, None, car, final=True, **more
        )
        for n in range(count)
        for car in [f"car-{n // receivers % cars}"]
    ]


def warning(client, **more):
    return notices(client, body="warning", priority=Priority.HIGH.value, **more)


class Worker:
    """`answer` gets each job, and returns its outcome. No wake-up is lost."""

    def __init__(self, monkeypatch):
        self.jobs, self.answer = [], self.accept
        self.dispatcher = dispatcher.Dispatcher(self.send)
        self.heard, self.released = set(), asyncio.Event()
        monkeypatch.setattr(wakeups, "hear", lambda *_: asyncio.Event().wait())
        monkeypatch.setattr(
            wakeups, "wake", lambda _, about: transaction.on_commit(lambda: self.heard.update(about))
        )
        monkeypatch.setattr(dispatcher, "GRACE", 0)

    async def send(self, job):
        self.jobs.append(job)
        return await self.answer(job)

    async def accept(self, job):
        await asyncio.sleep(0)
        return Outcome(job, "HTTP 204", 204)

    async def hang(self, job):
        await self.released.wait()
        return await self.accept(job)

    async def add(self, notices):
        await self.dispatcher.database.run(notify, *notices)
        self.dispatcher._heard(self.heard)
        self.heard.clear()

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.005)

    async def place_of(self, body):
        """How many requests began before the one with this body."""
        await self.until(lambda: any(job.body == body for job in self.jobs))
        return [job.body for job in self.jobs].index(body)

    def run(self, story):
        async def main():
            told = asyncio.create_task(story)
            told.add_done_callback(lambda _: self.dispatcher.woken.set())
            await self.dispatcher.run(told.done, 600)
            return await told

        return asyncio.run(main())


@pytest.fixture
def worker(transactional_db, monkeypatch):
    return Worker(monkeypatch)


@pytest.fixture
def noisy(transactional_db):
    return create_client("noisy", "app")[0].pk


@pytest.fixture
def quiet(transactional_db):
    return create_client("quiet", "app")[0].pk


@pytest.mark.parametrize("receivers", [1, 1000])
def test_quiet_client_passes_a_backlog_that_came_first(worker, noisy, quiet, receivers):
    notify(*notices(noisy, 8000, receivers, cars=8))
    notify(*notices(quiet, body="quiet"))

    assert worker.run(worker.place_of("quiet")) <= fairness.ROWS_PER_CLIENT


def test_quiet_client_passes_receivers_that_fail_and_keeps_its_turn(worker, noisy, quiet):
    async def answer(job):
        return await worker.accept(job) if job.body.startswith("quiet") else Outcome(job, "Down", retry=True)

    async def story():
        for body in ("quiet", "quiet again"):
            await worker.add(notices(quiet, body=body))
            await worker.place_of(body)

    worker.answer = answer
    notify(*notices(noisy, 4000, 2000, cars=2))
    worker.run(story())

    assert len({job.receiver_id for job in worker.jobs}) < 1000


def test_clients_whose_receivers_hang_leave_room_for_another(worker, quiet, monkeypatch):
    monkeypatch.setattr(dispatcher, "MAX_RECEIVERS", 96)
    for name in "abc":
        notify(*notices(create_client(name, "app")[0].pk, 200, 200))
    worker.answer = worker.hang

    async def story():
        await worker.until(lambda: len(worker.jobs) >= 96)
        await worker.add(notices(quiet, body="quiet"))
        return await worker.place_of("quiet")

    assert worker.run(story()) <= 3 * 64


def test_clients_that_share_a_host_do_not_share_its_hanging_connections(
    worker, noisy, quiet, closing, settings
):
    settings.VAE_NOTIFY_TIMEOUT = 600
    host = closing(Receiver())
    host.answer = lambda request: 204 if request.raw == b"quiet" else HANG

    async def story():
        client = GuardedClient()
        worker.answer = partial(webhooks.post, client, None)
        await worker.add(notices(noisy, 400, 10, cars=40, root=host.root))
        await worker.until(lambda: len(host.requests) >= 10 * dispatcher.FIRST_WINDOW)
        await worker.add(notices(quiet, body="quiet", root=host.root))
        await worker.until(lambda: host.accepted)
        await client.close()

    worker.run(story())

    assert [request.raw for request in host.accepted] == [b"quiet"]


def test_rows_in_memory_do_not_grow_with_a_backlog(worker, noisy, monkeypatch):
    monkeypatch.setattr(lanes, "ROWS_PER_CLIENT", 400)
    monkeypatch.setattr(fairness, "ROWS_PER_CLIENT", 100)
    notify(*notices(noisy, 6400, 100, cars=2))
    worker.answer = worker.hang

    async def story():
        await worker.until(lambda: len({job.receiver_id for job in worker.jobs}) == 100)
        return sum(lane.in_hand for lane in worker.dispatcher.lanes.values())

    assert 100 <= worker.run(story()) <= 1000


def test_receivers_of_a_crowded_client_take_turns_and_get_all_in_order(worker, noisy, monkeypatch):
    for name, value in {"MAX_RECEIVERS_PER_CLIENT": 4, "MIN_RECEIVERS_PER_CLIENT": 4, "TENURE": 0}.items():
        monkeypatch.setattr(dispatcher, name, value)
    monkeypatch.setattr(leases, "CLAIM_PER_CLIENT", 4)
    monkeypatch.setattr(fairness, "ROWS_PER_CLIENT", 40)
    notify(*notices(noisy, 1200, 12, cars=3))

    worker.run(worker.until(lambda: len(worker.jobs) >= 1200))

    arrived = defaultdict(list)
    for job in worker.jobs:
        arrived[job.receiver_id, job.subject].append(int(job.body))
    assert sorted(arrived.values()) == [list(range(first, 1200, 36)) for first in range(36)]
    assert len({job.receiver_id for job in worker.jobs[:600]}) == 12


@pytest.mark.parametrize("cars", [1, 500])
def test_warning_passes_the_backlog_that_the_worker_has_read(worker, noisy, monkeypatch, cars):
    monkeypatch.setattr(dispatcher, "SHELF_LIFE", 600)
    notify(*notices(noisy, 3000, cars=cars))
    pk, held = receiver_id(noisy, f"{ROOT}/0"), worker.dispatcher.lanes
    hanging = []

    async def answer(job):
        if hanging or held[pk].in_hand > 400:
            hanging.append(job)
            await worker.released.wait()
        return await worker.accept(job)

    async def story():
        await worker.until(lambda: hanging)
        await worker.add([warning(noisy)[0]._replace(subject=hanging[0].subject)])
        await worker.until(lambda: held[pk].interrupted)
        before = len(worker.jobs)
        worker.released.set()
        passed = await worker.place_of("warning") - before
        await worker.until(lambda: len(worker.jobs) > 3000)
        return passed

    worker.answer = answer

    assert worker.run(story()) < 200
    arrived = defaultdict(list)
    for job in worker.jobs:
        arrived[job.subject] += [] if job.is_urgent else [int(job.body)]
    assert arrived == {f"car-{car}": list(range(car, 3000, cars)) for car in range(cars)}


def test_receiver_with_a_warning_is_taken_up_before_the_others_of_its_client(worker, noisy):
    notify(*notices(noisy, 1000, 1000))
    notify(*warning(noisy, root=f"{ROOT}/last"))

    assert worker.run(worker.place_of("warning")) < leases.CLAIM_PER_CLIENT


@pytest.mark.parametrize(("waits", "sent"), [(Priority.NORMAL, ["warning"]), (Priority.HIGH, [])])
def test_warning_waits_only_for_the_retry_of_an_earlier_warning(db, waits, sent):
    client = create_client("app", "app")[0].pk
    notify(*notices(client, priority=waits.value))
    Notification.objects.update(retry_at=timezone.now() + timedelta(hours=1))
    notify(*notices(client, body="behind it"), *warning(client))

    [lease] = leases.exchange(leases.Round("worker", {}, set(), [])).values()

    assert [job.body for job in (lease.jobs if lease else [])] == sent


@given(st.lists(st.tuples(st.integers(1, 150), st.integers(1, 2000)), min_size=1, max_size=8))
def test_each_client_has_a_part_in_each_read_and_none_has_more_than_its_share(clients):
    wanted = {
        (client, n): (client, Holding(room=room, read_at=-n))
        for client, (receivers, room) in enumerate(clients)
        for n in range(receivers)
    }

    reads = fairness.next_reads(wanted)

    assert len(reads) <= fairness.RECEIVERS
    assert sum(read.room for read in reads.values()) <= fairness.ROWS
    for client, (receivers, room) in enumerate(clients):
        own = [read.room for (owner, _), read in reads.items() if owner == client]
        assert (client, receivers - 1) in reads  # It has waited longest.
        assert 0 < min(own) <= max(own) <= room
        assert sum(own) <= fairness.ROWS_PER_CLIENT
