import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest
from django.apps import apps
from django.db import connection
from django.db.models.sql import query
from django.utils import timezone

from apps.core.capif.models import Invoker
from apps.core.clients.services import create_client
from apps.core.outbox.models import Remote
from apps.core.runtime.background import errands, rotation, sweeps
from apps.msgin5g.triggering.models import Wakeup


def test_slots_that_end_while_others_claim_do_each_row_once(transactional_db, monkeypatch):
    nef = Remote.objects.create(name="nef", kind=Remote.Kind.NEF, api_root="http://127.0.0.1")
    rows = Wakeup.objects.bulk_create(Wakeup(ue_id=n, nef=nef, due_at=timezone.now()) for n in range(24))
    done, claiming = [], threading.Event()
    resolve = query.Query.resolve_lookup_value

    def slowly(self, value, *arguments):
        """Lets the other slots end while a claim reads which rows they hold."""
        if isinstance(value, set):
            for _ in value:
                claiming.set()
                time.sleep(0.01)
        return resolve(self, value, *arguments)

    def work(row):
        claiming.clear()
        claiming.wait(0.2)
        done.append(row.pk)

    monkeypatch.setattr(query.Query, "resolve_lookup_value", slowly)
    monkeypatch.setattr(sweeps, "sweep", lambda *_, **__: lambda run: run)
    monkeypatch.setattr(sweeps, "start", lambda name: None)
    run = errands.errand(Wakeup, slots=4)(work)

    def slot(_):
        with closing(connection):
            run()

    with ThreadPoolExecutor(4) as slots:
        list(slots.map(slot, range(4)))

    assert sorted(done) == sorted(row.pk for row in rows)
    assert not Wakeup.objects.exclude(due_at=None, leased_by="").exists()


@pytest.fixture
def slots_of(transactional_db, monkeypatch):
    """Makes an errand with a noisy client's 20 rows and then a quiet one's. It gives a call for each slot."""
    monkeypatch.setattr(sweeps, "sweep", lambda _, slots, when: lambda run: [run] * slots)
    monkeypatch.setattr(sweeps, "start", lambda name: None)
    monkeypatch.setattr(rotation, "_SLOW_SEARCH", 600)
    for name, count in {"noisy": 20, "quiet": 2}.items():
        client, _ = create_client(name, "app")
        for n in range(count):
            Invoker.objects.create(invoker_id=f"{name}-{n}", client=client, due_at=timezone.now())
    return lambda work, slots: errands.errand(Invoker, slots)(work)


def test_clients_take_turns(slots_of):
    done = []

    slots_of(lambda row: done.append(row.invoker_id), 1)[0]()

    assert done[:4] == ["noisy-0", "quiet-0", "noisy-1", "quiet-1"]
    assert done[4:] == [f"noisy-{n}" for n in range(2, 20)]


def test_work_that_deletes_its_row_frees_its_clients_slot(slots_of):
    slots_of(lambda row: row.delete() and None, 1)[0]()

    assert not Invoker.objects.exists()


def test_client_whose_work_hangs_leaves_a_slot_to_the_others(slots_of):
    hanging, released, done = threading.Semaphore(0), threading.Event(), []
    quiet = Invoker.objects.filter(invoker_id__startswith="quiet")
    quiet.update(due_at=None)

    def work(row):
        if row.invoker_id.startswith("noisy"):
            hanging.release()
            released.wait(60)
        done.append(row.invoker_id)

    def slot(run):
        with closing(connection):
            run()

    *first, last = slots_of(work, 2)
    with ThreadPoolExecutor(2) as threads:
        ends = threads.map(slot, first)
        assert all(hanging.acquire(timeout=60) for _ in range(2))
        quiet.update(due_at=timezone.now())
        last()
        meanwhile = sorted(done)
        released.set()

    assert (len(list(ends)), meanwhile, len(done)) == (2, ["quiet-0", "quiet-1"], 22)


def test_slow_search_for_other_clients_is_not_repeated_for_each_row(monkeypatch):
    now, searches, turns = [1.0], [], rotation.Rotation(2)
    monkeypatch.setattr(rotation, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def find(passed):
        searches.append(bool(passed))
        now[0] += 1 if passed else 0.125
        turns.note(7)
        return None if passed else "row"

    assert [turns.next([], find) for _ in range(100)] == ["row"] * 100
    assert searches.count(True) == 2


def test_errands_find_their_clients(db):
    models = [model for model in apps.get_models() if issubclass(model, errands.Errand)]
    clients = {model: rotation.client_of(model) for model in models}

    assert {model.__name__ for model in models if not clients[model]} == {"Peering", "Wakeup"}
    for model in filter(clients.get, models):
        assert not model._default_manager.annotate(turn_of=clients[model]).exclude(turn_of__in=[1]).exists()
