"""Runs each row beside its baseline, and prints medians and ratios. It needs Linux."""

import argparse
import math
import os
import sys
from contextlib import ExitStack, closing

import uvloop

from benchmarks import load, stage
from benchmarks.measuring import Line, Run, Sizes
from benchmarks.road.ledger import MARGIN
from benchmarks.rows import ROWS
from tests.support.services import Services

GENERATOR_LIMIT = 0.8  # Of one core. Above it, a figure may be the generator's.
SIZE_HELP = {
    "vehicles": "on the road and in the jam",
    "seconds": "that each road, and the noisy tenant, is timed for",
    "hazards": "that are live on the busy road",
    "road_km": "the road's length",
    "radius": "of a hazard, in metres",
    "steps": "the numbers of vehicles that capacity tries",
    "carried": "CAMs a second, of which overload sends three times as many; 0 measures it",
    "jam_seconds": "that the jam lasts",
    "jam_acks": "1 if the jam's vehicles acknowledge every CAM, as the client library does",
    "subscriptions": "of the noisy tenant",
    "uplinks": "that the noisy tenant sends in 2 s",
    "patience": "seconds after which a message counts as missing",
}


def verdict(line: Line) -> tuple[str, bool]:
    ratio = line.figure / line.baseline if line.baseline else line.figure
    if line.baseline == math.inf:  # Its messages never came, so there is nothing to compare with.
        ratio = math.nan
    if line.at_least and line.baseline:
        return f"at least {line.at_least:g}", ratio >= line.at_least
    return ("", True) if line.at_most is None else (f"at most {line.at_most:g}", ratio <= line.at_most)


def show(line: Line, generator: float, judged: bool) -> bool:
    target, reached = verdict(line) if judged or line.at_most == 0 else ("", True)
    beside = f"{line.baseline:10,.2f}{line.figure / line.baseline:8.2f}" if line.baseline else ""
    notes = [f"{target}: {'reached' if reached else 'MISSED'}"] if target else []
    notes += [f"generator {generator:.0%}" + (", TOO BUSY" if generator > GENERATOR_LIMIT else "")] * bool(
        generator
    )
    print(f"{line.work:<56}{line.figure:10,.2f} {line.unit:<12}{beside:<20}{'; '.join(notes)}", flush=True)
    return reached and generator <= GENERATOR_LIMIT


async def main(names: list[str], modes: list[str], rounds: int, sizes: Sizes | None = None) -> bool:
    receiver, verdicts = load.Receiver(), []
    await receiver.start()
    for mode in modes:
        print(f"\n{mode.capitalize() + ' mode':<56}{'ours':>10}{'baseline':>23}{'ratio':>8}")
        with ExitStack() as shared:
            services = shared.enter_context(closing(Services())) if mode == "production" else None
            migrated = shared.enter_context(stage.migrated(services))
            for name in names:
                with ExitStack() as stack:  # Nothing that one row leaves behind slows the next.
                    run = Run(services, receiver, rounds, stack, migrated, sizes)
                    verdicts += [
                        show(line, run.generator_load, bool(services)) async for line in ROWS[name](run)
                    ]
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("make bench ARGS=...", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--mode", choices=["production", "embedded"], help="default: both")
    parser.add_argument("--rounds", type=int, default=5, help="of each side (%(default)s)")
    group = parser.add_argument_group("road, overload, capacity, jam and tenant, which have one round")
    for name, default in Sizes()._asdict().items():
        kind = {"type": int, "nargs": "+"} if name == "steps" else {"type": Sizes.__annotations__[name]}
        flag = "--" + name.replace("_", "-")
        group.add_argument(
            flag, default=default, metavar="N", help=f"{SIZE_HELP[name]} (%(default)s)", **kind
        )
    options = parser.parse_args()
    sizes = Sizes(*(getattr(options, name) for name in Sizes._fields))
    if min(sizes.vehicles, *sizes.steps) < 10:
        parser.error("--vehicles and --steps must be at least 10")
    if min(sizes.seconds, sizes.jam_seconds, sizes.road_km, sizes.patience) <= 0:
        parser.error("--seconds, --jam-seconds, --road-km and --patience must be over 0")
    if sizes.radius <= MARGIN:
        parser.error(f"--radius must be over {MARGIN:g}, or no vehicle is surely inside a hazard")
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"there is no row {unknown.pop()}")
    stage.allow_many_sockets()
    print(f"{os.cpu_count()} cores, shared by the servers, the database and the load generator.")
    modes = [options.mode] if options.mode else ["production", "embedded"]
    sys.exit(not uvloop.run(main(options.rows or list(ROWS), modes, options.rounds, sizes)))
