"""What was acknowledged, what arrived, and whether the two agree."""

import time
from collections import Counter, defaultdict
from itertools import pairwise

Stream = tuple[str, str]  # A kind of traffic and a vehicle. Order is promised within one.
DOOMED = ("expiring", "nobody")


class Ledger:
    def __init__(self) -> None:
        self.accepted: dict[Stream, dict[int, float]] = defaultdict(dict)  # When, by number.
        self.arrived: dict[Stream, dict[int, float]] = defaultdict(dict)  # When first, in that order.
        self.failed: set[tuple[Stream, int]] = set()
        self.duplicates: Counter[str] = Counter()
        self.reports: dict[str, str] = {}  # By the URI of a downlink.
        self.downlinks: dict[str, tuple[Stream, int]] = {}
        self.reversals: list[str] = []
        self.requests: Counter[str] = Counter()  # By the path of a configuration.
        self.results: dict[str, dict[str, str]] = defaultdict(dict)  # The same, and then by webhook-id.

    def accept(self, stream: Stream, number: int) -> None:
        self.accepted[stream].setdefault(number, time.monotonic())

    def arrive(self, stream: Stream, number: int) -> None:
        if number in self.arrived[stream]:
            self.duplicates[stream[0]] += 1
        self.arrived[stream].setdefault(number, time.monotonic())

    def supersede(self, stream: Stream, number: int) -> None:
        """A version stands for the earlier ones that it has replaced, but none may come after it."""
        newest = max(self.arrived[stream], default=-1)
        if number < newest:
            self.reversals.append(f"{' of '.join(stream)}: version {number} came after {newest}")
        for each in range(min(newest + 1, number), number + 1):
            self.arrive(stream, each)

    def report(self, uri: str, result: str) -> None:
        self.reports[uri] = result
        stream, number = self.downlinks.get(uri, (None, 0))
        if stream == DOOMED and result == "FAIL":
            self.arrive(stream, number)

    def _all_failed(self) -> set[tuple[Stream, int]]:
        return self.failed | {sent for uri, sent in self.downlinks.items() if self.reports.get(uri) == "FAIL"}

    def given_up(self) -> list[str]:
        """Every fault passes, so none is a reason to fail a message."""
        return [
            f"{' of '.join(stream)}: number {number} was reported as failed"
            for stream, number in sorted(self._all_failed())
            if stream != DOOMED
        ] + [f"{path} was reported as failed" for path, own in self.results.items() if "FAIL" in own.values()]

    def missing(self) -> list[str]:
        failed = self._all_failed()
        lost = [
            f"{' of '.join(stream)}: number {number} was acknowledged, and neither arrived nor failed"
            for stream, numbers in self.accepted.items()
            for number in numbers
            if number not in self.arrived[stream] and (stream, number) not in failed
        ]
        lost += [
            f"{path} had {count} requests and {len(self.results[path])} results"
            for path, count in self.requests.items()
            if len(self.results[path]) < count  # A request that was repeated has more.
        ]
        return lost + [
            f"No reception report for {uri}" for uri in self.downlinks.keys() - self.reports.keys()
        ]

    def disorder(self) -> list[str]:
        return self.reversals + [
            f"{' of '.join(stream)}: number {first} arrived before {second}"
            for stream, numbers in self.arrived.items()
            for first, second in pairwise(numbers)
            if first > second and stream != DOOMED
        ]

    def recovery(self, since: float) -> float | None:
        """Seconds until every stream has carried a message that was accepted later. None until then."""
        ends = []
        for stream, numbers in self.accepted.items():
            arrived = self.arrived[stream]
            if not (fresh := [arrived[n] for n, at in numbers.items() if at > since and n in arrived]):
                return None
            ends.append(min(fresh))
        return max(ends) - since if ends else None

    def summary(self) -> list[str]:
        counts: Counter[str] = Counter()
        for (kind, _), numbers in self.accepted.items():
            counts[kind] += len(numbers)
        failures = len(self.failed) + sum(report == "FAIL" for report in self.reports.values())
        lines = [
            f"{kind:<10}{n:6} acknowledged{self.duplicates[kind]:5} duplicates" for kind, n in counts.items()
        ]
        return [*lines, f"{failures} reported as failed"]
