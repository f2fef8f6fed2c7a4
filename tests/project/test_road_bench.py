"""The judging of the road's benchmark rows must be able to fail."""

import asyncio
import math
import random
from collections import Counter

import orjson
import pytest

from benchmarks.__main__ import show
from benchmarks.measuring import Line, Run, Sizes
from benchmarks.road import drive, parties, rows
from benchmarks.road.drive import Result
from benchmarks.road.jam import FRAME, Tally
from benchmarks.road.ledger import MARGIN, SPEED, Hazard, Ledger, Road, spread

RADIUS = 500


def ledger_of(hazard, *starts, speed=SPEED, seconds=10):
    road = Road(len(starts), 10_000, speed)
    road.starts = list(starts)
    return Ledger(road, [hazard], RADIUS, seconds)


def result(worst, **faults):
    return Result(worst, worst, Counter(faults))


def test_vehicle_turns_onto_the_other_carriageway_at_the_end():
    road = Road(1, 1000, SPEED)
    road.starts = [970]

    assert [road.place(0, seconds) for seconds in (0, 2)] == [(970, True), (970, False)]


def test_hazard_is_timed_to_the_last_vehicle_that_was_in_it():
    hazard = Hazard(0, 5000, posted=1, timed=True)
    for vehicle, seconds in enumerate((1.25, 1.5, 7)):
        hazard.arrive(vehicle, seconds)

    ledger = ledger_of(hazard, 5000, 15_100, 4300)

    assert (ledger.times_ms(), ledger.missed()) == ([500], 0)


def test_miss_counts_until_the_hazard_arrives():
    hazard = Hazard(0, 5000, posted=1, timed=True)
    ledger = ledger_of(hazard, 5000)
    assert (ledger.times_ms(), ledger.missed()) == ([math.inf], 1)

    hazard.arrive(0, 12)

    assert (ledger.times_ms(), ledger.missed()) == ([11_000], 0)


@pytest.mark.parametrize(
    ("hazard", "start", "speed", "missed"),
    [
        pytest.param(Hazard(0, 5000), 4300, SPEED, 1, id="drives in"),
        pytest.param(Hazard(0, 5000), 14_300, SPEED, 1, id="drives in from the east"),
        pytest.param(Hazard(0, 5000, ended=8), 4300, SPEED, 0, id="comes after the end"),
        pytest.param(Hazard(0, 5000, posted=8), 5400, SPEED, 0, id="has left before"),
        pytest.param(Hazard(0, 5000), 5000 + RADIUS - MARGIN - 1, 0, 1, id="parked inside"),
        pytest.param(Hazard(0, 5000), 5000 + RADIUS - MARGIN + 1, 0, 0, id="parked at the border"),
    ],
)
def test_only_a_vehicle_that_was_surely_inside_is_owed_a_hazard(hazard, start, speed, missed):
    assert ledger_of(hazard, start, speed=speed).missed() == missed


@pytest.mark.parametrize(
    ("arrivals", "ended", "reports", "faults"),
    [
        ([1], math.inf, {"SUCCESS"}, {}),
        ([], math.inf, set(), {}),
        ([], 5, {"FAIL"}, {}),
        ([4.9], 5, {"FAIL"}, {}),
        ([1, 6], math.inf, {"SUCCESS"}, {"duplicates": 1}),
        ([1], 5, {"FAIL"}, {"false reports": 1}),
        ([], math.inf, {"FAIL"}, {"false reports": 1}),
        ([], 5, {"SUCCESS"}, {"false reports": 1}),
        ([4.9], 5, {"SUCCESS", "FAIL"}, {"false reports": 1}),
        ([1], math.inf, set(), {"missing reports": 1}),
        ([], 5, set(), {"missing reports": 1}),
    ],
)
def test_duplicates_and_wrong_reports_are_faults(arrivals, ended, reports, faults):
    hazard = Hazard(0, 5000, ended=ended, reports=reports)
    for seconds in arrivals:
        hazard.arrive(0, seconds)

    assert +ledger_of(hazard, 5000).broken_promises() == faults


@pytest.mark.parametrize("production", [True, False])
def test_one_fault_fails_a_row_in_both_modes(production):
    def passes(faults):
        return all(show(line, 0.1, production) for line in parties.fault_lines(faults, "Road"))

    assert passes(Counter(duplicates=0))
    assert not passes(Counter(duplicates=1))


def test_row_fails_if_nothing_was_timed_or_the_generator_was_the_limit():
    line, nothing = Line("Hazard", 15, "ms", 10, at_most=2), spread([])[1]

    assert show(line, 0.5, True)
    assert not show(line, 0.9, True)
    assert not show(line._replace(figure=nothing), 0.5, True)
    assert not show(line._replace(baseline=nothing), 0.5, True)


def test_capacity_of_each_side_ends_at_its_first_miss(monkeypatch):
    ours = {10: result(12), 20: result(19), 30: result(12, duplicates=1), 40: result(12)}
    theirs = {10: result(9), 20: result(9), 30: result(20), 40: result(21), 50: result(9)}

    def side(busy):
        async def measure(run, sizes, cam_rate):
            return busy[sizes.vehicles] if cam_rate else result(10)

        return measure

    async def figures():
        run = Run(None, None, 1, None, sizes=Sizes(steps=(10, 20, 30, 40, 50)))
        return [line.figure async for line in rows.capacity(run)]

    monkeypatch.setattr(drive, "ours", side(ours))
    monkeypatch.setattr(drive, "mosquitto", side(theirs))

    assert asyncio.run(figures())[-3:] == [30, 20, 10]


def test_refusal_must_name_congestion_and_say_when_to_try_again():
    error = {"type": "error", "problem": {"status": 503, "cause": "NF_CONGESTION"}}
    answers = Counter(map(parties.outcome_of, [{"type": "ack"}, error | {"retryAfter": 1}, error]))

    assert (answers["stored"], answers["refused"]) == (1, 1)
    assert parties.errors_among(answers) == {"errors 503 NF_CONGESTION": 1}


@pytest.mark.parametrize("seed", range(20))
def test_jam_counts_each_frame_once_however_the_bytes_are_cut(seed):
    chance, denms = random.Random(seed), []
    warning = {"id": "d-7", "type": "downlink", "payload": parties.denm(999, 1, 225)}
    frames = [FRAME % parties.cam(n * 100, n, True, 0) for n in range(30)]
    frames += [orjson.dumps(warning), b'{"type":"ack","id":"1"}']
    chance.shuffle(frames)
    stream = b"".join(b"\x81" + chance.choice([b"{", b"}", b'"']) + frame for frame in frames)
    tally = Tally(None, denms.append)

    while stream:
        size = chance.choice([1, 3, 50, 400])
        tally.data_received(stream[:size])
        stream = stream[size:]

    assert (tally.cams, denms) == (30, [warning])
