"""The work that the end of a hazard causes, and who is told of it. Time moves only when a test says so."""

import sys
import time
from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from apps.core.clients.services import create_client
from apps.core.devices.models import Delivery, Device
from apps.core.devices.services import deliveries
from apps.core.devices.services.deliveries import Answer
from apps.core.runtime.background import sweeps
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.vae.message_delivery import withdrawals
from apps.vae.message_delivery.models import (
    DownlinkMessageDelivery,
    PendingWithdrawal,
    RelayedMessage,
    Subscription,
    Withdrawal,
)

pytestmark = [pytest.mark.django_db, pytest.mark.any_mode]


class Road:
    def __init__(self, monkeypatch):
        self.now, self.starts = timezone.now(), []
        monkeypatch.setattr(timezone, "now", lambda: self.now)
        monkeypatch.setattr(sweeps, "start", self.starts.append)
        monkeypatch.setattr(sweeps.stopping, "is_set", lambda: False)
        self.client, _ = create_client("app", "app")
        self.cars = [f"car-{number}" for number in range(BATCH + 1)]
        Device.objects.bulk_create(
            Device(ue_id=car, client=self.client, accepts=["withdraw"]) for car in self.cars
        )
        self.subscription = self.subscribe()

    def subscribe(self):
        return Subscription.objects.create(client=self.client, data={"notifUri": "http://127.0.0.1:9/"})

    def hazards(self, number, model=DownlinkMessageDelivery):
        until = self.now + timedelta(hours=1)
        resource = self.subscription if model is DownlinkMessageDelivery else None
        columns = {"client_id": self.client.pk, "address": "geo:qk:1", "hold_until": until}
        frame = {"type": "downlink", "expires": until.isoformat()}
        drafts = [
            deliveries.draft(model, resource, frame, expires_at=until, **columns) for _ in range(number)
        ]
        deliveries.hold(*drafts)
        return drafts

    def end(self, hazard):
        end(hazard, EndReason.DELETED)
        PendingWithdrawal.objects.filter(delivery=hazard.pk).update(created_at=self.now)

    def acknowledge(self, hazard, *cars):
        deliveries.record_answers([Answer(hazard.pk, car) for car in cars])

    def work(self, after=0):
        self.now += timedelta(seconds=after)
        while withdrawals.look_again() >= BATCH:
            pass
        if withdrawals.is_any_awaited():
            withdrawals.tell_due()

    def told(self, hazard):
        frames = Withdrawal.objects.filter(frame__contains=f'"ref":"d-{hazard.pk}"')
        return sorted(to.removeprefix("ue:") for to in frames.values_list("address", flat=True))


@pytest.fixture
def road(monkeypatch):
    return Road(monkeypatch)


def statements(work, *arguments):
    with CaptureQueriesContext(connection) as captured:
        work(*arguments)
    return sum("SAVEPOINT" not in query["sql"] for query in captured)


def test_end_of_a_hazard_that_nobody_got_starts_no_task_however_often_it_is_looked_at(road):
    [hazard] = road.hazards(1)

    assert statements(end, hazard, EndReason.DELETED) == 11  # With its report.
    for seconds in (1, 5, 30, 200, 1000, 3600):
        road.work(after=seconds)

    assert road.starts == []
    assert not PendingWithdrawal.objects.exists()


@pytest.mark.parametrize("pile", [1, 60])
def test_one_look_serves_all_that_have_ended(road, pile):
    for hazard in road.hazards(pile):
        road.end(hazard)

    assert statements(withdrawals.look_again) == 4
    assert statements(withdrawals.look_again) == 1


@pytest.mark.parametrize("got", [2, 300])
def test_statements_do_not_grow_with_those_who_got_it(road, got):
    [hazard] = road.hazards(1)
    road.acknowledge(hazard, *road.cars[:got])

    assert statements(end, hazard, EndReason.DELETED) == 7
    assert statements(withdrawals.tell_due) <= 12
    assert road.told(hazard) == sorted(road.cars[:got])
    road.work(after=60)
    assert road.starts == [withdrawals.SWEEP]


def test_real_withdrawal_does_not_wait_for_a_pile_of_others(road):
    real, *pile = road.hazards(51)
    road.acknowledge(real, "car-0")
    for hazard in (*pile, real):
        road.end(hazard)

    assert statements(withdrawals.tell_due) <= 12
    assert road.told(real) == ["car-0"]


def test_more_recipients_than_a_batch_are_all_told(road):
    [hazard] = road.hazards(1)
    road.acknowledge(hazard, *road.cars)
    road.end(hazard)

    road.work()

    assert road.told(hazard) == sorted(road.cars)


def test_withdrawal_that_a_dead_worker_had_taken_is_done_by_another(road, monkeypatch):
    [hazard] = road.hazards(1)
    road.acknowledge(hazard, "car-0")
    road.end(hazard)
    with monkeypatch.context() as patch:
        patch.setattr(deliveries, "hold", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            withdrawals.tell_due()

    road.work(after=6)

    assert road.told(hazard) == ["car-0"]


def test_row_of_the_release_before_is_worked_on(road):
    [hazard] = road.hazards(1)
    road.acknowledge(hazard, "car-0")
    PendingWithdrawal.objects.create(delivery=hazard, due_at=road.now, leased_by="a worker that is gone")

    road.work()

    assert road.told(hazard) == ["car-0"]


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.booleans(),
    st.lists(st.tuples(st.sampled_from(["sent", "ack", "refuse", "wait"]), st.integers(0, 3)), max_size=10),
    st.integers(0, 10),
)
def test_whoever_got_it_is_told_once_however_late_that_is_recorded(road, unsubscribes, events, before):
    road.subscription = road.subscribe()
    [hazard] = road.hazards(1)
    sent, answers = set(), {}
    for event, number in [*events[:before], ("end", 0), *events[before:]]:
        car = road.cars[number]
        if event == "end":
            end(road.subscription if unsubscribes else hazard, EndReason.DELETED)
            PendingWithdrawal.objects.update(created_at=road.now)
        elif event == "wait":
            road.work(after=4**number)
        elif event == "sent":
            deliveries.note_unanswered([(hazard.pk, car, time.time())])
            sent.add(car)
        else:
            deliveries.record_answers([Answer(hazard.pk, car, "no" if event == "refuse" else "")])
            answers.setdefault(car, event)

    road.work(after=2500)

    owed = {car for car in {*sent, *answers} if answers.get(car) != "refuse"}
    told = road.told(hazard)
    assert owed <= set(told) <= owed | sent
    assert len(told) == len(set(told))


def test_ends_of_holds_take_no_statement_each(road):
    counts = []
    for number in (2, 20):
        road.hazards(number)
        heard, *unheard = road.hazards(number, RelayedMessage)
        road.acknowledge(heard, "car-0")
        road.now += timedelta(hours=2)
        counts.append(statements(deliveries.end_overdue_holds))

        results = dict(Delivery.objects.filter(held=False).values_list("pk", "result"))
        assert (results[heard.pk], {results[each.pk] for each in unheard}) == ("SUCCESS", {"FAIL"})
    assert counts[0] == counts[1]
