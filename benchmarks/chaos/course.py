"""Brings one fault after the other, and judges the recovery from each."""

import asyncio
import contextlib
import random
import time
from collections import defaultdict
from collections.abc import Iterator

from benchmarks.chaos.faults import FAILOVER, JAM, NOISE, READ_ONLY, Fault
from benchmarks.chaos.parties import World
from benchmarks.stage import until

RECOVERY = 30.0
# By the start of a fault's name.
QUICK_RECOVERY = {"kill -9": 5.0, JAM: 5.0, NOISE: 5.0, READ_ONLY: 10.0, FAILOVER: 10.0}
ANSWER = 10.0  # While a connection is silent.
LONGEST_CALM = 20.0
SHOWN = 20  # Lines of one list of complaints.
SLOWEST = 1 / 3  # The share of its rate below which a long run is given up.


def limit_for(name: str) -> float:
    return next((limit for start, limit in QUICK_RECOVERY.items() if name.startswith(start)), RECOVERY)


class Course:
    def __init__(self, world: World, chance: random.Random, messages: int = 0, rate: float = 1) -> None:
        """It goes on until so many `messages` are acknowledged."""
        self.world, self.chance, self.messages = world, chance, messages
        self.began = time.monotonic()
        self.deadline = self.began + messages / rate / SLOWEST
        self.recoveries: dict[str, list[float]] = defaultdict(list)

    async def run(self, faults: list[tuple[str, Fault]]) -> None:
        ledger = self.world.ledger
        for turn, (name, fault) in enumerate(self._rounds(faults)):
            await asyncio.sleep(self.chance.uniform(0.5, 3))
            # Faults are spread over the count. Back to back, they would leave little time to reach it.
            share = self.messages * min(turn / len(faults), 1)
            with contextlib.suppress(TimeoutError):
                await until(lambda share=share: ledger.total >= share, LONGEST_CALM * (turn < len(faults)))
            await self._endure(name, fault)
        if ledger.total < self.messages:
            self.world.complaints.append(f"Only {ledger.total:,} of {self.messages:,} were acknowledged")

    def _rounds(self, faults: list[tuple[str, Fault]]) -> Iterator[tuple[str, Fault]]:
        yield from self.chance.sample(faults, len(faults))
        while True:
            for each in self.chance.sample(faults, len(faults)):
                if self.world.ledger.total >= self.messages or time.monotonic() > self.deadline:
                    return
                yield each

    async def _endure(self, name: str, fault: Fault) -> None:
        world, ledger = self.world, self.world.ledger
        world.longest_wait = 0.0
        await fault(world, self.chance)
        world.fault_ended()
        last: set[str] = set()  # The kinds of traffic that took longest.

        def has_recovered() -> bool:
            nonlocal last
            last = {kind for kind, _ in ledger.lagging} or last
            return not ledger.lagging

        with contextlib.suppress(TimeoutError):
            await until(has_recovered, 3 * RECOVERY)
        took = ledger.recovery()
        self.recoveries[name].append(float("inf") if took is None else took)
        outcome = "did not recover" if took is None else f"recovered in {took:4.1f} s"
        print(
            f"{time.monotonic() - self.began:4.0f} s {ledger.total:9,}  {name:<32}{outcome}; "
            f"longest wait for an answer {world.longest_wait:4.1f} s; last: {', '.join(sorted(last))}",
            flush=True,
        )
        if took is None:
            unanswered = sum(map(ledger.needs_message, ledger.lagging))
            print(f"  {len(ledger.lagging)} streams lag, and {unanswered} of them had nothing acknowledged")
            print(*(f"  {each}" for each in world.stalls(ledger.lagging)[:SHOWN]), sep="\n", flush=True)
        if took is None or took > limit_for(name):
            world.complaints.append(f"No recovery within {limit_for(name):g} s after: {name}")
        if name.startswith(("silent", "forgotten", "cut off")) and world.longest_wait > ANSWER:
            world.complaints.append(f"No answer within {ANSWER:g} s during: {name}")
        if name == NOISE:  # Or the next fault would be blamed for this one's backlog.
            with contextlib.suppress(TimeoutError):
                await until(lambda: not ledger.copies.on_their_way, 3 * RECOVERY)

    def summary(self) -> list[str]:
        return [
            f"{name:<32}{len(times):3} times, worst recovery {max(times):4.1f} s of {limit_for(name):g}"
            for name, times in sorted(self.recoveries.items())
        ]
