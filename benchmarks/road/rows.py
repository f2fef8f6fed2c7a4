"""The rows in which vehicles drive through hazards."""

import math
from collections.abc import AsyncIterator

from benchmarks.measuring import Line, Run
from benchmarks.road import drive
from benchmarks.road.drive import Result
from benchmarks.road.parties import fault_lines

OF_QUIET, OF_MOSQUITTO, OF_QUIET_IN_OVERLOAD = 2, 1.5, 5
OVERLOAD, AIM = 3, 3000


def holds(busy: Result, baseline: Result, ratio: float) -> bool:
    """Whether both drives were without a fault, and the busy one's 99th percentile is within the ratio."""
    is_sound = not (busy.faults.total() or baseline.faults.total()) and math.isfinite(baseline.worst)
    return is_sound and busy.worst <= ratio * baseline.worst


async def road(run: Run) -> AsyncIterator[Line]:
    sizes = run.sizes
    quiet = await drive.ours(run, sizes, 0)
    busy = await drive.ours(run, sizes, sizes.vehicles)
    theirs = await drive.mosquitto(run, sizes, sizes.vehicles)
    what = f"A hazard among {sizes.vehicles:,} vehicles"
    for line in (
        Line(f"{what}: p99, beside quiet", busy.worst, "ms", quiet.worst, at_most=OF_QUIET),
        Line("The same beside Mosquitto", busy.worst, "ms", theirs.worst, at_most=OF_MOSQUITTO),
        Line("Its median, beside quiet", busy.median, "ms", quiet.median),
        Line("The same beside Mosquitto", busy.median, "ms", theirs.median),
        Line("Hazards and ends that vehicles get, beside Mosquitto", busy.frames, "/s", theirs.frames),
        Line("CAMs at the subscriber, beside Mosquitto", busy.cams_forwarded, "/s", theirs.cams_forwarded),
        *fault_lines(quiet.faults, "Quiet road"),
        *fault_lines(busy.faults, "Busy road"),
        *fault_lines(theirs.faults, "Mosquitto"),
    ):
        yield line


async def overload(run: Run) -> AsyncIterator[Line]:
    sizes = run.sizes
    carried = sizes.carried or await drive.carried(run, sizes)
    yield Line("CAMs that we carry" + (", as given" if sizes.carried else ""), carried, "/s")
    rate = max(OVERLOAD * carried, sizes.vehicles)
    quiet = await drive.ours(run, sizes, 0)
    busy = await drive.ours(run, sizes, rate, overloaded=True)
    for line in (
        Line("CAMs sent, against three times that", busy.cams_sent, "/s", OVERLOAD * carried, at_least=0.95),
        Line("CAMs at the subscriber", busy.cams_forwarded, "/s"),
        Line("Uplinks refused with NF_CONGESTION and retryAfter", busy.cams_refused, "/s"),
        Line("A hazard: p99, beside quiet", busy.worst, "ms", quiet.worst, at_most=OF_QUIET_IN_OVERLOAD),
        Line("Its median, beside quiet", busy.median, "ms", quiet.median),
        Line("A vehicle's DENM to the subscriber: p99", busy.denms[1], "ms"),
        Line("Its median", busy.denms[0], "ms"),
        *fault_lines(quiet.faults, "Quiet road"),
        *fault_lines(busy.faults, "Overload"),
    ):
        yield line


async def capacity(run: Run) -> AsyncIterator[Line]:
    """Each side goes up the steps until it misses twice its own quiet time, or has a fault."""
    most = {"ours": 0, "Mosquitto": 0, "both targets": 0}
    holding = set(most)
    for vehicles in sorted(run.sizes.steps):
        sizes, held = run.sizes._replace(vehicles=vehicles), {}
        theirs = await drive.mosquitto(run, sizes, vehicles)
        if "Mosquitto" in holding:
            quiet = await drive.mosquitto(run, sizes, 0)
            held["Mosquitto"] = holds(theirs, quiet, OF_QUIET)
            yield Line(
                f"{vehicles:,} vehicles, Mosquitto: p99, beside its quiet", theirs.worst, "ms", quiet.worst
            )
            for kind, number in (+(theirs.faults + quiet.faults)).items():
                yield Line(f"  {kind}", number, "")
        if "ours" in holding:
            quiet, busy = await drive.ours(run, sizes, 0), await drive.ours(run, sizes, vehicles)
            held["ours"] = holds(busy, quiet, OF_QUIET)
            held["both targets"] = held["ours"] and holds(busy, theirs, OF_MOSQUITTO)
            yield Line(f"{vehicles:,} vehicles, ours: p99, beside quiet", busy.worst, "ms", quiet.worst)
            yield Line("The same beside Mosquitto", busy.worst, "ms", theirs.worst)
            for line in fault_lines(quiet.faults + busy.faults, f"{vehicles:,} vehicles"):
                yield line
        holding = {name for name in holding if held.get(name)}
        most |= dict.fromkeys(holding, vehicles)
        if not holding:
            break
    yield Line("Most vehicles within twice the quiet time: Mosquitto", most["Mosquitto"], "")
    yield Line("The same for ours, against the aim", most["ours"], "", AIM)
    yield Line("And within 1.5 times Mosquitto's time", most["both targets"], "", AIM, at_least=1)
