import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from django.db import connection
from django.db.models.sql import query
from django.utils import timezone

from apps.core.outbox.models import Remote
from apps.core.runtime.background import errands, sweeps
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
