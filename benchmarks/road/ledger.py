"""Where each vehicle is, which hazards it is owed, and whether it got them. Nothing here does I/O."""

import math
import random
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from benchmarks.circles import EAST, NORTH
from benchmarks.stage import percentile

SPEED = 30.0
SLACK = 2.0  # Seconds: one between two CAMs, and one for the server to act on a CAM or an answer.
MARGIN = SPEED * SLACK + 5  # Metres. A vehicle this far inside a hazard stays in it for SLACK either way.
CARRIAGEWAY = 8  # Metres from the middle of the road.


def coordinates(along: float, across: float = 0) -> tuple[float, float]:
    """The latitude and longitude of a place on the road, which runs east."""
    return 48 + across * NORTH, 11 + along * EAST


class Road:
    """A straight motorway, on which vehicles turn onto the other carriageway at each end."""

    def __init__(self, vehicles: int, length: float, speed: float) -> None:
        chance = random.Random(29486)
        self.length, self.speed = length, speed
        self.starts = [chance.uniform(0, 2 * length) for _ in range(vehicles)]

    def place(self, vehicle: int, seconds: float) -> tuple[float, bool]:
        """Metres from the west end after driving for so long, and whether it is heading east."""
        driven = (self.starts[vehicle] + self.speed * seconds) % (2 * self.length)
        return (driven, True) if driven < self.length else (2 * self.length - driven, False)


@dataclass(eq=False)
class Hazard:
    """One hazard's history, in seconds since the vehicles set off."""

    number: int
    along: float
    posted: float = 0.0
    ended: float = math.inf  # When the request to end it left.
    timed: bool = False
    arrivals: dict[int, float] = field(default_factory=dict)  # By vehicle, which acknowledges at once.
    repeats: int = 0
    reports: set[str] = field(default_factory=set)

    def arrive(self, vehicle: int, seconds: float) -> None:
        self.repeats += vehicle in self.arrivals
        self.arrivals.setdefault(vehicle, seconds)

    @property
    def lacks_report(self) -> bool:
        return not self.reports and (bool(self.arrivals) or self.ended < math.inf)

    @property
    def has_false_report(self) -> bool:
        """Either report is true of a hazard whose first answer crossed its DELETE."""
        first = min(self.arrivals.values(), default=math.inf)
        false_success = "SUCCESS" in self.reports and not self.arrivals
        false_failure = "FAIL" in self.reports and (self.ended == math.inf or first + SLACK < self.ended)
        return false_success or false_failure or len(self.reports) > 1


class Ledger:
    """Judges a drive that has ended, while its last messages may still be arriving."""

    def __init__(self, road: Road, hazards: Iterable[Hazard], radius: float, seconds: float) -> None:
        self.hazards = list(hazards)
        self._road, self._reach = road, radius - MARGIN
        self._inside_when_posted = {each: self._inside(each) for each in self.hazards if each.timed}
        self._owed = {(each, n) for each, inside in self._inside_when_posted.items() for n in inside}
        self._owed.update(self._passing(seconds))

    def _inside(self, hazard: Hazard) -> list[int]:
        if hazard.posted + SLACK > hazard.ended:
            return []
        places = (self._road.place(n, hazard.posted)[0] for n in range(len(self._road.starts)))
        return [n for n, along in enumerate(places) if abs(along - hazard.along) <= self._reach]

    def _passing(self, seconds: float) -> Iterator[tuple[Hazard, int]]:
        for second in range(int(seconds) + 1):
            live = [each for each in self.hazards if each.posted <= second <= each.ended - SLACK]
            live.sort(key=lambda each: each.along)
            centres = [each.along for each in live]
            for vehicle in range(len(self._road.starts)):
                along = self._road.place(vehicle, second)[0]
                first, last = (
                    bisect_left(centres, along - self._reach),
                    bisect_right(centres, along + self._reach),
                )
                yield from ((each, vehicle) for each in live[first:last])

    def missed(self) -> int:
        """How often a vehicle that was surely inside a hazard has not got it."""
        self._owed = {(hazard, vehicle) for hazard, vehicle in self._owed if vehicle not in hazard.arrivals}
        return len(self._owed)

    def times_ms(self) -> list[float]:
        """The time from each timed hazard's POST to the last vehicle in it. It is infinite after a miss."""
        return [
            (max(hazard.arrivals.get(vehicle, math.inf) for vehicle in inside) - hazard.posted) * 1000
            for hazard, inside in self._inside_when_posted.items()
            if inside
        ]

    def broken_promises(self) -> Counter[str]:
        """The faults that only our side can have, since a broker promises neither once nor a report."""
        return Counter(
            {
                "duplicates": sum(each.repeats for each in self.hazards),
                "false reports": sum(each.has_false_report for each in self.hazards),
                "missing reports": sum(each.lacks_report for each in self.hazards),
            }
        )


def spread(times: list[float]) -> tuple[float, float]:
    """The median and the 99th percentile. With nothing measured, they miss every target."""
    return (percentile(times, 0.5), percentile(times, 0.99)) if times else (math.inf, math.inf)
