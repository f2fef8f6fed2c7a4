"""How many copies a device gets that never reports, when nothing shows whether it is there."""

from collections import Counter
from datetime import timedelta

import pytest
from django.utils import timezone

from apps.msgin5g.gateways import parcels, repeats
from apps.msgin5g.gateways.models import N3G
from tests.support.messaging import to, ue

pytestmark = pytest.mark.django_db


class Gateway:
    """The bearer's rounds, on a clock of our own."""

    def __init__(self):
        self.now, self.sent = timezone.now(), []

    def take(self, msg_id):
        document = {"oriAddr": to("AS", "as"), "destAddr": ue("sensor"), "msgId": msg_id}
        parcels.keep(N3G, document, created_at=self.now, retry_at=self.now)

    def run(self, seconds=0):
        self.now += timedelta(seconds=seconds)
        repeats.when_due()
        while due := parcels.due(N3G, 1):
            if due[0].repeat_at or not repeats.ahead_of(due[0]):
                self.sent.append(due[0].msg_id)
                repeats.unheard(due[0])


@pytest.fixture
def gateway(monkeypatch):
    gateway = Gateway()
    monkeypatch.setattr(timezone, "now", lambda: gateway.now)
    return gateway


def test_copies_grow_rare_and_end_with_the_lifetime(gateway):
    gateway.take("a")
    for seconds in [0] + [4] * 16:
        gateway.run(seconds)
    assert len(gateway.sent) == 6  # After 0, 4, 8, 16, 32 and 64 s.

    for _ in range(25 * 6):
        gateway.run(600)
    total = len(gateway.sent)
    gateway.run(7200)

    assert 24 < total == len(gateway.sent) < 36


def test_burst_of_new_messages_takes_the_earlier_ones_along_once(gateway):
    gateway.take("a")
    gateway.run()

    for msg_id in "bcd":
        gateway.take(msg_id)
        gateway.run()
    gateway.run(1.5)

    assert "".join(gateway.sent) == "aabcd"


def test_steady_traffic_in_both_directions_brings_a_bounded_number_of_copies(gateway):
    gateway.take("old")
    gateway.run(3600)  # Its next timed copy is an hour away.

    for number in range(15):
        gateway.take(str(number))
        gateway.run(5)
        gateway.now += timedelta(seconds=5)
        repeats.for_heard(["sensor"])
        gateway.run()

    assert Counter(gateway.sent)["old"] == 1 + repeats.EARLY_FOR_HEARD


def test_devices_answer_to_a_copy_does_not_bring_the_next(gateway):
    gateway.take("a")
    gateway.run()

    repeats.for_heard(["sensor"])
    gateway.run(1)

    assert gateway.sent == ["a"]


def test_device_that_subscribes_gets_a_copy_at_once(gateway):
    gateway.take("a")
    gateway.run()

    for ue_id, sent in (("another", "a"), ("sensor", "aa")):
        repeats.for_arrived([ue_id])
        gateway.run()
        assert "".join(gateway.sent) == sent
