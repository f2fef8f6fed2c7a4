"""What was acknowledged, what arrived, and whether the two agree.

A settled message leaves one byte, and a downlink also the hash of its URI. No question walks those.
"""

import time
from collections import Counter, defaultdict

Stream = tuple[str, str]  # A kind of traffic and a vehicle. Order is promised within one.
Uplink = tuple[str, int]  # A vehicle and a number.
DOOMED = ("expiring", "nobody")


class Track:
    """One stream. Its numbers are acknowledged in rising order."""

    def __init__(self) -> None:
        self.accepted = self.newest = -1  # The highest that was acknowledged, and that arrived.
        self.arrived = bytearray()  # By number.
        self.on_their_way: set[int] = set()
        self.unreported = 0

    def has_arrived(self, number: int) -> bool:
        return number < len(self.arrived) and bool(self.arrived[number])

    @property
    def backlog(self) -> int:
        return max(len(self.on_their_way), self.unreported)

    def awaited(self) -> str:
        if self.on_their_way:
            return f"the arrival of number {min(self.on_their_way)}, which was acknowledged"
        return f"number {self.accepted + 1} to be acknowledged"


class Hazards:
    """Deliveries to an area. The first vehicle that gets one makes it a success."""

    def __init__(self, reports: dict[str, str]) -> None:
        self.reports = reports  # By URI.
        self.raised: dict[str, int] = {}  # Their numbers, by URI.
        self.received: set[int] = set()

    def missing(self) -> list[str]:
        owed = (uri for uri, number in self.raised.items() if number in self.received)
        return [f"No reception report for the hazard {uri}" for uri in owed if uri not in self.reports]

    def false_reports(self) -> list[str]:
        return [
            f"The hazard {uri} was reported as {said}, and {'a' if said == 'FAIL' else 'no'} vehicle got it"
            for uri, number in self.raised.items()
            if (said := self.reports.get(uri)) and (said == "FAIL") == (number in self.received)
        ]


class Copies:
    """Uplinks that each of many subscriptions must get. They are not part of any recovery."""

    def __init__(self) -> None:
        self.subscriptions: set[str] = set()
        self.accepted: set[Uplink] = set()
        self.refused: set[Uplink] = set()
        self.lacking: dict[Uplink, set[str]] = {}  # The subscriptions, once one of them has it.
        self.on_their_way: set[Uplink] = set()
        self.duplicates = 0

    def accept(self, uplink: Uplink) -> None:
        self.accepted.add(uplink)
        if self.lacking.get(uplink, self.subscriptions):
            self.on_their_way.add(uplink)

    def arrive(self, uplink: Uplink, subscription: str) -> None:
        if uplink not in self.lacking:
            self.lacking[uplink] = set(self.subscriptions)
        self.duplicates += subscription not in self.lacking[uplink]
        self.lacking[uplink].discard(subscription)
        if not self.lacking[uplink]:
            self.on_their_way.discard(uplink)

    def missing(self) -> list[str]:
        return [
            f"uplink of {ue_id}: number {number} was acknowledged, and did not reach "
            f"{len(self.lacking.get((ue_id, number), self.subscriptions))} of its subscriptions"
            for ue_id, number in sorted(self.on_their_way)
        ]

    def false_reports(self) -> list[str]:
        return [
            f"uplink of {ue_id}: number {number} was refused, and arrived"
            for ue_id, number in sorted(self.refused & self.lacking.keys())
        ]


class Ledger:
    def __init__(self) -> None:
        self.tracks: dict[Stream, Track] = defaultdict(Track)
        self.acknowledged: Counter[str] = Counter()  # By kind.
        self.duplicates: Counter[str] = Counter()
        self.arrivals = 0
        self.failed: set[tuple[Stream, int]] = set()
        self.unreported: dict[str, tuple[Stream, int]] = {}  # Downlinks, by URI.
        self.reports: dict[str, str] = {}  # Those that no downlink waits for. One may overtake its 201.
        self.succeeded: set[int] = set()  # Hashes of URIs.
        self.unfounded: list[str] = []  # Successes that were reported before the message had arrived.
        self.hazards, self.copies = Hazards(self.reports), Copies()
        self.reversals: list[str] = []
        self.requests: Counter[str] = Counter()  # By the path of a configuration.
        self.results: dict[str, dict[str, str]] = defaultdict(dict)  # The same, and then by webhook-id.
        self.lagging: dict[Stream, int] = {}  # Since a fault's end, with the last number from before it.
        self.fault_ended_at = self.recovered_at = 0.0

    @property
    def total(self) -> int:
        """The acknowledged messages that must arrive."""
        return self.acknowledged.total() - self.acknowledged[DOOMED[0]]

    def open(self, stream: Stream) -> Track:
        """From now on recovery waits for this stream, even if nothing of it was acknowledged yet."""
        return self.tracks[stream]

    def accept(self, stream: Stream, number: int) -> None:
        track = self.tracks[stream]
        if number <= track.accepted:
            return
        track.accepted = number
        self.acknowledged[stream[0]] += 1
        if track.has_arrived(number):
            self._carried(stream, number)
        elif (stream, number) not in self.failed:
            track.on_their_way.add(number)

    def arrive(self, stream: Stream, number: int) -> None:
        track = self.tracks[stream]
        if track.has_arrived(number):
            self.duplicates[stream[0]] += 1
            return
        track.arrived.extend(bytes(max(number + 1 - len(track.arrived), 0)))
        track.arrived[number] = True
        self.arrivals += 1
        if number < track.newest and stream != DOOMED:
            self.reversals.append(f"{' of '.join(stream)}: number {track.newest} arrived before {number}")
        track.newest = max(track.newest, number)
        if number in track.on_their_way:
            track.on_their_way.remove(number)
            self._carried(stream, number)

    def supersede(self, stream: Stream, number: int) -> None:
        """A version stands for the earlier ones that it has replaced, but none may come after it."""
        newest = self.tracks[stream].newest
        if number < newest:
            self.reversals.append(f"{' of '.join(stream)}: version {number} came after {newest}")
        for each in range(min(newest + 1, number), number + 1):
            self.arrive(stream, each)

    def fail(self, stream: Stream, number: int) -> None:
        self.failed.add((stream, number))
        self.tracks[stream].on_their_way.discard(number)

    def expect_report(self, uri: str, stream: Stream, number: int) -> None:
        self.unreported[uri] = stream, number
        self.tracks[stream].unreported += 1
        if uri in self.reports:
            self.report(uri, self.reports.pop(uri))

    def report(self, uri: str, result: str) -> None:
        if uri not in self.unreported:
            if self.reports.get(uri) != "FAIL":
                self.reports[uri] = result
            return
        stream, number = self.unreported.pop(uri)
        self.tracks[stream].unreported -= 1
        if result != "FAIL":
            self.succeeded.add(hash(uri))
            if not self.tracks[stream].has_arrived(number):
                self.unfounded.append(f"{' of '.join(stream)}: number {number}")
        elif stream == DOOMED:
            self.arrive(stream, number)
        else:
            self.fail(stream, number)

    def given_up(self) -> list[str]:
        """Every fault passes, so none is a reason to fail a message."""
        names = [f"{' of '.join(stream)}: number {number}" for stream, number in sorted(self.failed)]
        names += [uri for uri, said in self.reports.items() if said == "FAIL" and hash(uri) in self.succeeded]
        names += [path for path, own in self.results.items() if "FAIL" in own.values()]
        return [f"{name} was reported as failed" for name in names]

    def false_reports(self) -> list[str]:
        """Those that `given_up` does not name. A vehicle notes an arrival before it answers."""
        early = [f"{name} was reported as a success, and had not arrived" for name in self.unfounded]
        return early + self.hazards.false_reports() + self.copies.false_reports()

    def missing(self) -> list[str]:
        lost = [
            f"{' of '.join(stream)}: number {number} was acknowledged, and neither arrived nor failed"
            for stream, track in self.tracks.items()
            for number in sorted(track.on_their_way)
        ]
        lost += [
            f"{path} had {count} requests and {len(self.results[path])} results"
            for path, count in self.requests.items()
            if len(self.results[path]) < count  # A request that was repeated has more.
        ]
        lost += self.hazards.missing() + self.copies.missing()
        return lost + [f"No reception report for {uri}" for uri in self.unreported]

    def disorder(self) -> list[str]:
        return self.reversals

    def fault_ended(self) -> None:
        self.fault_ended_at = self.recovered_at = time.monotonic()
        self.lagging = {stream: track.accepted for stream, track in self.tracks.items()}

    def needs_message(self, stream: Stream) -> bool:
        """Whether the measure of recovery is waiting for this stream's sender."""
        return self.lagging.get(stream) == self.tracks[stream].accepted

    def _carried(self, stream: Stream, number: int) -> None:
        if number > self.lagging.get(stream, number):
            del self.lagging[stream]
            self.recovered_at = time.monotonic()

    def recovery(self) -> float | None:
        """Seconds until every stream had carried a message accepted after the fault. None until then."""
        return None if self.lagging else self.recovered_at - self.fault_ended_at

    def summary(self) -> list[str]:
        rows = [(kind, n, self.duplicates[kind]) for kind, n in sorted(self.acknowledged.items())]
        rows.append(("all but expiring", self.total, self.duplicates.total()))
        copies = len(self.copies.accepted) * len(self.copies.subscriptions)
        rows.append(("noisy copies", copies, self.copies.duplicates))
        return [f"{kind:<17}{n:10,} acknowledged{again:8,} duplicates" for kind, n, again in rows]
