"""The chaos run's check must be able to fail."""

import pytest

from benchmarks.chaos.ledger import Ledger

pytestmark = pytest.mark.any_mode

STREAM = ("downlink", "car-1")


def ledger_with(*arrivals):
    ledger = Ledger()
    for number in range(3):
        ledger.accept(STREAM, number)
    for number in arrivals:
        ledger.arrive(STREAM, number)
    return ledger


def test_repeats_are_counted_and_are_no_fault():
    ledger = ledger_with(0, 1, 0, 2)

    assert (ledger.missing(), ledger.disorder(), ledger.duplicates) == ([], [], {"downlink": 1})


def test_dropped_message_is_found_unless_it_was_reported_as_failed():
    ledger = ledger_with(0, 2)
    ledger.downlinks["uri"] = (STREAM, 1)

    assert len(ledger.missing()) == 2
    ledger.report("uri", "SUCCESS")
    assert ledger.missing() == [
        "downlink of car-1: number 1 was acknowledged, and neither arrived nor failed"
    ]
    ledger.report("uri", "FAIL")
    assert ledger.missing() == []


def test_swapped_messages_are_found():
    assert ledger_with(0, 2, 1).disorder() == ["downlink of car-1: number 2 arrived before 1"]


def test_message_that_a_passing_fault_made_fail_is_found():
    ledger = ledger_with(0, 2)
    ledger.downlinks["uri"] = (STREAM, 1)
    ledger.report("uri", "FAIL")

    assert ledger.given_up() == ["downlink of car-1: number 1 was reported as failed"]


def test_configuration_may_skip_a_version_but_not_go_back_or_miss_the_last():
    ledger = ledger_with()

    ledger.supersede(STREAM, 1)
    assert (len(ledger.missing()), ledger.disorder()) == (1, [])
    ledger.supersede(STREAM, 2)
    ledger.supersede(STREAM, 0)
    assert (ledger.missing(), ledger.disorder()) == ([], ["downlink of car-1: version 0 came after 2"])


def test_request_without_a_result_or_with_a_failure_is_found():
    ledger = Ledger()
    ledger.requests["/a"] = 2
    ledger.results["/a"]["msg_1"] = "FAIL"

    assert ledger.missing() == ["/a had 2 requests and 1 results"]
    assert ledger.given_up() == ["/a was reported as failed"]
