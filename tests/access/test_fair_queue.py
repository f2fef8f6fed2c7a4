"""The queue of uplinks: clients take turns, warnings go first, and overload is refused at once."""

import asyncio
import threading
from types import SimpleNamespace

import pytest
from django.db import OperationalError

from apps.access.link import fair_queue
from apps.access.link.fair_queue import FairQueue, Stored
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.any_mode


class Run:
    """An item is its name and the rows that it causes."""

    def __init__(self):
        self.queue, self.batches, self.answers = FairQueue(), [], {}
        self.open, self.fault = threading.Event(), None
        self.open.set()

    def store(self, shares):
        assert self.open.wait(PATIENCE)
        if self.fault:
            raise self.fault
        self.batches.append(batch := [])
        outcomes = []
        for share in shares:
            taken, rows = 0, 0
            while taken < len(share.items) and rows < share.rows:
                batch.append(share.items[taken])
                rows, taken = rows + share.items[taken][1], taken + 1
            outcomes.append(Stored([None] * taken, rows))
        return outcomes

    def add(self, client, count, rows=1, size=1, urgent=False):
        session = SimpleNamespace(principal=SimpleNamespace(client_id=client), unstored=0, stored=None)
        answers = self.answers.setdefault((client, urgent), [])
        for number in range(count):
            item = (client, urgent, number), rows
            self.queue.add(self.store, item, answers.append, session, size, urgent)

    async def finish(self):
        self.open.set()
        await asyncio.wait_for(self.queue._working, PATIENCE)
        await self.queue.close()

    def batches_with(self, client, urgent=False):
        return [n for n, batch in enumerate(self.batches) if any(i[0][:2] == (client, urgent) for i in batch)]


def run(act):
    async def main():
        await act(it := Run())
        await it.finish()
        return it

    return asyncio.run(main())


@pytest.fixture(autouse=True)
def unpaced(monkeypatch):
    monkeypatch.setattr(fair_queue, "SPACING", 0)
    monkeypatch.setattr(fair_queue, "AFTER_OUTAGE", 0)
    monkeypatch.setattr(fair_queue, "WIDE_REST", 0)
    monkeypatch.setattr(fair_queue, "BEHIND_SECONDS", 600)


def test_client_whose_frames_cause_many_rows_leaves_the_others_their_share():
    async def act(it):
        it.add("noisy", 400, rows=1000)
        it.add("quiet", 150)

    it = run(act)

    assert it.batches_with("quiet") == [0]
    assert max(sum(rows for _, rows in batch) for batch in it.batches) <= 1000 + fair_queue.BATCH_ROWS
    assert [item[0][2] for batch in it.batches for item in batch if item[0][0] == "noisy"] == list(range(400))


def test_more_clients_than_fit_a_batch_take_turns():
    async def act(it):
        for client in range(fair_queue.BATCH_CLIENTS + 1):
            it.add(client, 50)

    assert run(act).batches_with(fair_queue.BATCH_CLIENTS)[0] == 1


def test_warning_passes_its_clients_backlog_and_is_taken_while_others_are_refused(monkeypatch):
    monkeypatch.setattr(fair_queue, "BEHIND_SECONDS", -1)

    async def act(it):
        it.add("fleet", fair_queue.BEHIND_ROWS + 5)
        it.add("fleet", 1, urgent=True)
        it.add("other", 1)
        assert it.answers["fleet", False] == [fair_queue.OVERLOADED] * 5  # Before anything is stored.

    it = run(act)

    assert it.batches[0] == [(("fleet", True, 0), 1)]
    assert it.answers["fleet", True] == it.answers["other", False] == [None]
    assert it.answers["fleet", False].count(None) == fair_queue.BEHIND_ROWS


@pytest.mark.parametrize(("size", "taken"), [(1, fair_queue.MAX_FRAMES), (fair_queue.MAX_BYTES // 4, 4)])
def test_burst_is_taken_up_to_a_bound(size, taken):
    async def act(it):
        it.add("fleet", taken + 1, size=size)

    assert run(act).answers["fleet", False] == [fair_queue.OVERLOADED] + [None] * taken


@pytest.mark.parametrize(("fault", "status"), [(OperationalError("gone"), 503), (ValueError(), 500)])
def test_every_frame_is_answered_when_storing_fails(fault, status):
    async def act(it):
        it.fault = fault
        it.add("fleet", 1000)

    assert [problem.status for problem in run(act).answers["fleet", False]] == [status] * 1000


@pytest.mark.parametrize(
    ("rows_each", "others", "refused", "rest"),
    [(1000, True, 0, 3), (1000, False, 0, 0), (1, True, 401, 1), (1, True, 400, 0)],
)
def test_client_rests_only_for_others_sake_or_when_most_is_refused(
    monkeypatch, rows_each, others, refused, rest
):
    monkeypatch.undo()
    queue, line = FairQueue(), fair_queue._Line(rows_each=rows_each, refused=refused)
    queue._light_at = 100 if others else 0

    assert queue._rest(line, stored=400, now=101) == rest
