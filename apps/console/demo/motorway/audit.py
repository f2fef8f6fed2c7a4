"""Holds what the cars were sent against where SUMO had them. It uses none of the server's geometry."""

import time
from collections import Counter
from collections.abc import Mapping

import pyproj

from apps.console.demo.motorway.simulation import State
from apps.core.payloads import Denm, read
from vaeclient import Downlink, Withdrawal
from vaeclient.documents import Document
from vaeclient.incoming import from_frame

WGS84 = pyproj.Geod(ellps="WGS84")


class Audit:
    """Of one DENM."""

    def __init__(self, denm: Denm, sender: str) -> None:
        self.denm, self.sender = denm, sender
        self.entered: dict[str, float] = {}  # When each car was first seen in the circle.
        self.copies: Counter[str] = Counter()
        self.withdrawn: set[str] = set()
        self.delays: dict[str, float] = {}
        self._frames: set[tuple[str, str]] = set()

    def see(self, cars: Mapping[str, State]) -> set[str]:
        """Returns those that have just entered."""
        new = {
            name
            for name, car in cars.items()
            if name != self.sender
            and name not in self.entered
            and WGS84.inv(self.denm.lon, self.denm.lat, car.lon, car.lat)[2] <= (self.denm.distance or 0)
        }
        self.entered |= dict.fromkeys(new, time.monotonic())
        return new

    def hear(self, name: str, frame: Document) -> None:
        """Takes frames off the wire, before the library drops a repeat."""
        match from_frame(frame):
            case Downlink() as downlink if self._is_ours(downlink.payload):
                self.copies[name] += 1
                self._frames.add((name, downlink.id))
                if name in self.entered:
                    self.delays.setdefault(name, time.monotonic() - self.entered[name])
            case Withdrawal(ref=ref) if (name, ref) in self._frames:
                self.withdrawn.add(name)

    def _is_ours(self, payload: bytes) -> bool:
        denm = read(payload)
        return isinstance(denm, Denm) and denm.action_id == self.denm.action_id and not denm.termination

    def faults(self) -> dict[str, list[str]]:
        """The cars for each kind that occurred."""
        warned = self.copies.keys()
        kinds = {
            "entered and did not get it": self.entered.keys() - warned,
            "got it more than once": {name for name in warned if self.copies[name] > 1},
            "got it without entering": warned - self.entered.keys(),
            "did not get its withdrawal": warned - self.withdrawn,
        }
        return {kind: sorted(names) for kind, names in kinds.items() if names}

    def verdict(self) -> str:
        if faults := self.faults():
            told = "; ".join(
                f"{len(names)} {kind} ({', '.join(names[:5])})" for kind, names in faults.items()
            )
            return f"FAILED by SUMO's positions: {len(self.entered)} cars entered the circle; {told}."
        return (
            f"Checked against SUMO's positions: all {len(self.entered)} cars that were in the circle got the "
            "DENM exactly once, no other did, and all of them got its withdrawal."
        )
