from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from django.db import connection, transaction

from apps.core.outbox.models import Notification
from apps.core.outbox.services import purge_sent
from apps.core.runtime import services
from apps.core.runtime.background import housekeeping, strides
from apps.core.runtime.models import Change
from tests.support.parties import from_now
from tests.support.waiting import SEVERAL_STEPS, eventually


def test_purge_works_in_bounded_batches_and_spares_what_is_recent(db):
    Change.objects.bulk_create(Change(topic="areas", at=housekeeping.ago(7200)) for _ in range(1200))
    recent = Change.objects.create(topic="areas")

    assert services.purge_changes() == housekeeping.BATCH
    assert housekeeping.purge.run() == 1200 - housekeeping.BATCH
    assert list(Change.objects.all()) == [recent]


@pytest.mark.skipif(connection.vendor != "sqlite", reason="It counts SQLite's instructions.")
def test_batch_costs_the_same_however_much_is_left_to_purge(db):
    def instructions(old_rows):
        then, counted = housekeeping.ago(10**6), []
        sent = {"client_id": 1, "receiver_id": 1, "ordering_key": 1, "state": "sent"}
        Notification.objects.bulk_create(
            Notification(**sent, expires_at=then, ended_at=then) for _ in range(old_rows)
        )
        connection.connection.set_progress_handler(lambda: counted.append(1), 100)
        try:
            assert purge_sent() == housekeeping.BATCH
        finally:
            connection.connection.set_progress_handler(None, 0)
        return len(counted)

    assert instructions(housekeeping.BATCH) * 1.2 > instructions(10 * housekeeping.BATCH)


def test_row_that_changes_after_it_was_picked_is_spared(db):
    changed, _ = Change.objects.bulk_create(Change(topic="areas") for _ in range(2))
    batch = housekeeping.batch_of(Change.objects.filter(topic="areas"))
    Change.objects.filter(pk=changed.pk).update(topic="token")

    batch.delete()

    assert list(Change.objects.all()) == [changed]


def test_batches_grow_and_miss_no_row_among_those_of_the_same_time(db, monkeypatch):
    monkeypatch.setattr(strides, "SHORT", 60)
    times = [housekeeping.ago(7200 + n) for n in range(3)]
    Change.objects.bulk_create(Change(topic="areas", at=times[n % 3]) for n in range(1800))
    chore, counts = housekeeping.Chore(budget=60), []
    chore.step(lambda: counts.append(services.purge_changes()) or counts[-1])

    chore.run()

    assert (counts, Change.objects.count()) == ([500, 1000, 300], 0)


def test_each_query_of_a_step_keeps_its_own_place(db):
    for topic, age in (("areas", 10), ("token", 20)):
        Change.objects.bulk_create(Change(topic=topic, at=housekeeping.ago(age)) for _ in range(600))
    chore, rows = housekeeping.Chore(budget=60), Change.objects.order_by("at")
    chore.step(lambda: sum(housekeeping.delete_batch(rows.filter(topic=each)) for each in ("areas", "token")))

    assert chore.run() == 1200


def test_chore_says_when_it_is_behind(monkeypatch):
    monkeypatch.setattr(housekeeping, "BEHIND", 0)
    chore, counts, calls = housekeeping.Chore(budget=60), [housekeeping.BATCH, 1, 1], []
    chore.step(lambda: counts.pop(0))

    for _ in range(2):
        chore.run(behind=lambda: calls.append(len(counts)))

    assert calls == [2]


@pytest.mark.skipif(connection.vendor != "postgresql", reason="SQLite has one writer at a time.")
def test_second_worker_takes_other_rows_without_waiting(transactional_db):
    Change.objects.bulk_create(Change(topic="areas", at=housekeeping.ago(7200)) for _ in range(700))

    def second():
        with closing(connection):
            return services.purge_changes()

    with ThreadPoolExecutor() as pool, transaction.atomic():
        assert services.purge_changes() == housekeeping.BATCH
        assert pool.submit(second).result(30) == 700 - housekeeping.BATCH


def test_failing_step_does_not_stop_the_others(caplog):
    chore = housekeeping.Chore(budget=5)
    chore.step(lambda: 1 // 0)
    chore.step(lambda: 3)

    assert chore.run() == 3
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.own_server(VAE_RETENTION=1, VAE_PURGE_INTERVAL=0.5, VAE_TOKEN_LIFETIME=SEVERAL_STEPS)
class TestBeat:
    def test_what_has_ended_goes_and_what_lives_stays(
        self, server, app, service, callback, subscription, vehicle
    ):
        deleted = app.subscribe("other", callback.uri)
        app.send(deleted, "goes with its subscription", ueId="absent")
        app.send(subscription, "expires", ueId=vehicle.ue_id, duration=from_now(SEVERAL_STEPS))
        app.send(subscription, "is still held", ueId="absent")
        vehicle.receive()
        app.http.delete(deleted)
        assert sorted(callback.wait_for(2)) == ["FAIL", "SUCCESS"]

        for model in ("outbox.Notification", "outbox.Receiver", "devices.Receipt", "clients.Token"):
            eventually(lambda model=model: not server.rows(model, "pk"))
        eventually(
            lambda: len(server.rows("sbi.Resource", "pk") + server.rows("devices.Delivery", "pk")) == 2
        )

        assert server.rows("devices.Delivery", "held", "resource") == [
            {"held": True, "resource": subscription.rsplit("/", 1)[1]}
        ]
        assert app.http.get(subscription).status_code == 401
        assert vehicle.uplink(service, "the connection outlives its token")["type"] == "ack"
