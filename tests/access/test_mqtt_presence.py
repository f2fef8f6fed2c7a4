"""A vehicle's presence through long waits and outages. tests/access/test_mqtt.py has the rest."""

import asyncio
import json
from types import SimpleNamespace

import pytest

from apps.access.mqtt.presence import ANSWER, GRACE, LONGEST_DOUBT, Doubt
from apps.access.mqtt.vehicles import Vehicle
from apps.core.sbi import problems

pytestmark = pytest.mark.any_mode


def session(*sent_at):
    return SimpleNamespace(
        outgoing=SimpleNamespace(flights={at: SimpleNamespace(sent_at=at) for at in sent_at})
    )


def test_will_that_may_be_late_counts_after_a_grace_unless_the_log_shows_a_subscriber():
    doubt = Doubt(session(), 0, after_will=True, may_be_late=True)

    assert not doubt.looks_absent(GRACE - 1, is_subscribed=False)
    assert doubt.looks_absent(GRACE + 1, is_subscribed=False)
    assert not doubt.looks_absent(LONGEST_DOUBT * 2, is_subscribed=True)


@pytest.mark.parametrize(("sent_at", "end"), [((), LONGEST_DOUBT), ((100,), 100 + ANSWER), ((-100,), ANSWER)])
def test_session_after_a_will_ends_with_an_unanswered_delivery_or_with_time(sent_at, end):
    doubt = Doubt(session(*sent_at), 0, after_will=True, absent=True)

    assert (doubt.is_over(end - 1), doubt.is_over(end + 1)) == (False, True)


def test_vehicle_that_was_taken_over_counts_as_offline_only_if_it_leaves_a_delivery_unanswered():
    quiet, deaf = (Doubt(each, 0, after_will=False) for each in (session(), session(0)))

    assert (quiet.looks_absent(LONGEST_DOUBT * 2, False), deaf.looks_absent(ANSWER + 1, False)) == (
        False,
        True,
    )


def test_vehicle_that_cannot_be_taken_over_without_the_database_is_told_to_register_again():
    async def outage(operation, item):
        return problems.unavailable("The database is unavailable.")

    async def take_over():
        (vehicle := Vehicle(hub, broker, "car-7", None)).take(b"")
        await vehicle.task

    sent = []
    broker = SimpleNamespace(backlog=0, publish=lambda topic, frame, taken: sent.append(json.loads(frame)))
    hub = SimpleNamespace(
        batches=SimpleNamespace(result=outage), close=lambda session, *why: session.wire.close(*why)
    )

    asyncio.run(take_over())

    assert sent == [{"type": "closed", "code": 1013, "reason": "The database is unavailable."}]
