"""Several workers on one receiver, through the database's own rounds."""

import random
from collections import defaultdict
from datetime import timedelta

import pytest
from django.utils import timezone

from apps.core.clients.services import create_client
from apps.core.outbox import leases
from apps.core.outbox.models import Notification, Receiver
from apps.core.outbox.outcomes import Outcome
from apps.core.outbox.queue import Holding
from apps.core.outbox.services import Notice, notify, receiver_id

URI = "http://127.0.0.1:9/"


class Worker:
    def __init__(self, name, receiver):
        self.name, self.receiver = name, receiver
        self.in_hand, self.outcomes, self.lease, self.count = [], [], None, 0

    def round(self, is_behind=True, lingers=False, leaving=False):
        keys = {job.ordering_key for job in self.in_hand}
        holding = Holding(keys, 20, lingers=lingers, is_behind=is_behind)
        held = {self.receiver: holding} if self.lease else {}
        outcomes, self.outcomes = self.outcomes, []
        found = leases.exchange(leases.Round(self.name, held, set(held), outcomes, leaving=leaving))
        self.lease = found.get(self.receiver)
        self.in_hand = self.in_hand + self.lease.jobs if self.lease else []

    def send(self, count, status=204):
        jobs, self.in_hand = self.in_hand[:count], self.in_hand[count:]
        self.outcomes += [Outcome(job, f"HTTP {status}", status, retry=status >= 500) for job in jobs]
        self.count += len(jobs)
        return jobs


@pytest.fixture
def workers(db):
    client, _ = create_client("app", "app")
    until = timezone.now() + timedelta(hours=1)
    notify(
        *(
            Notice(client.pk, URI, "test", str(n), until, subject=f"car-{n % 40}", final=True)
            for n in range(400)
        )
    )
    return [Worker(name, receiver_id(client.pk, URI)) for name in "abc"]


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """It moves only when a test says so."""
    now = [timezone.now() + timedelta(seconds=1)]
    monkeypatch.setattr(timezone, "now", lambda: now[0])
    return now


@pytest.mark.parametrize("seed", range(4))
def test_each_row_is_sent_once_and_in_order_while_workers_come_and_go(workers, seed):
    chance, arrived = random.Random(seed), defaultdict(list)
    for _ in range(1500):
        worker = chance.choice(workers)
        for job in worker.send(chance.randrange(25)):
            arrived[job.subject].append(int(job.body))
        worker.round(chance.random() < 0.8, chance.random() < 0.5, leaving=chance.random() < 0.05)
        keys = [key for each in workers for key in {job.ordering_key for job in each.in_hand}]
        assert len(keys) == len(set(keys))
        if not Notification.objects.filter(ended_at=None).exists():
            break

    assert arrived == {f"car-{n}": list(range(n, 400, 40)) for n in range(40)}
    assert all(worker.count for worker in workers)


def shared(first, second):
    for worker in (first, first, second, first, second):
        worker.send(99)
        worker.round()
    assert first.in_hand
    assert second.in_hand


def test_worker_that_keeps_up_gets_no_help(workers):
    first, second, _ = workers
    first.round(is_behind=False)
    second.round()

    assert (bool(first.lease), second.lease) == (True, None)


def test_limit_on_requests_holds_for_all_together(workers, settings):
    settings.VAE_NOTIFY_CONCURRENCY = 2
    shared(*workers[:2])
    workers[2].round()

    assert [worker.lease and worker.lease.part.concurrency for worker in workers] == [1, 1, None]


def test_share_of_a_dead_worker_passes_on_when_its_lease_ends(workers, clock):
    first, second, _ = workers
    shared(first, second)
    lost, got = {job.id for job in second.in_hand}, set()

    for waited in (leases.LEASE * 0.9, leases.LEASE * 0.2):
        assert not lost & got
        clock[0] += waited
        for _ in range(25):
            got |= {job.id for job in first.send(99)}
            first.round(lingers=True)

    assert lost <= got
    assert not Notification.objects.filter(ended_at=None).exists()


def test_failing_receiver_is_left_to_one_worker(workers, clock):
    first, second, _ = workers
    shared(first, second)
    for worker in (first, second):
        worker.send(99, status=503)
        worker.round()
    clock[0] = Receiver.objects.get().paused_until

    for worker in workers:
        worker.round()

    assert [bool(worker.lease) for worker in workers] == [True, False, False]
