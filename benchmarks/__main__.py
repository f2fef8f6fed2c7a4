"""Runs each row beside its baseline, and prints medians and ratios. It needs Linux."""

import argparse
import os
import sys
from contextlib import ExitStack, closing

import uvloop

from benchmarks import load, stage
from benchmarks.measuring import Line, Run
from benchmarks.rows import ROWS
from tests.support.services import Services

GENERATOR_LIMIT = 0.8  # Of one core. Above it, a figure may be the generator's.


def verdict(line: Line) -> tuple[str, bool]:
    ratio = line.figure / line.baseline if line.baseline else line.figure
    if line.at_least and line.baseline:
        return f"at least {line.at_least:g}", ratio >= line.at_least
    return (f"at most {line.at_most:g}", ratio <= line.at_most) if line.at_most else ("", True)


def show(line: Line, generator: float, judged: bool) -> bool:
    target, reached = verdict(line) if judged else ("", True)
    beside = f"{line.baseline:10,.2f}{line.figure / line.baseline:8.2f}" if line.baseline else ""
    notes = [f"{target}: {'reached' if reached else 'MISSED'}"] if target else []
    notes += [f"generator {generator:.0%}" + (", TOO BUSY" if generator > GENERATOR_LIMIT else "")] * bool(
        generator
    )
    print(f"{line.work:<56}{line.figure:10,.2f} {line.unit:<12}{beside:<20}{'; '.join(notes)}", flush=True)
    return reached and generator <= GENERATOR_LIMIT


async def main(names: list[str], modes: list[str], rounds: int) -> bool:
    receiver, verdicts = load.Receiver(), []
    await receiver.start()
    for mode in modes:
        print(f"\n{mode.capitalize() + ' mode':<56}{'ours':>10}{'baseline':>23}{'ratio':>8}")
        with ExitStack() as shared:
            services = shared.enter_context(closing(Services())) if mode == "production" else None
            migrated = shared.enter_context(stage.migrated(services))
            for name in names:
                with ExitStack() as stack:  # Nothing that one row leaves behind slows the next.
                    run = Run(services, receiver, rounds, stack, migrated)
                    verdicts += [
                        show(line, run.generator_load, bool(services)) async for line in ROWS[name](run)
                    ]
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("make bench ARGS=...", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--mode", choices=["production", "embedded"], help="default: both")
    parser.add_argument("--rounds", type=int, default=5, help="of each side (%(default)s)")
    options = parser.parse_args()
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"there is no row {unknown.pop()}")
    stage.allow_many_sockets()
    print(f"{os.cpu_count()} cores, shared by the servers, the database and the load generator.")
    modes = [options.mode] if options.mode else ["production", "embedded"]
    sys.exit(not uvloop.run(main(options.rows or list(ROWS), modes, options.rounds)))
