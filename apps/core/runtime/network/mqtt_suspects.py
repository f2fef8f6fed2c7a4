"""Finds the packet that a broker hangs up for, when the broker does not say which it is.

MQTT 5.0 section 4.13 lets it answer any error so. Sent again with each reconnect, that one packet would
keep all others from leaving.
"""

import time
from collections.abc import Collection, Hashable
from functools import cache

STRIKES = 3
VERDICT = 60.0  # After this time it may try again, since the broker may have been put right.
REMEMBERED = 1000


class Suspects:
    """Packets that were unanswered at a hang-up. Each then travels alone, until it is answered."""

    def __init__(self) -> None:
        self._strikes: dict[int, tuple[int, float]] = {}  # By hash: how many, and the time of the last.

    def __contains__(self, packet: Hashable) -> bool:
        return bool(self._strikes) and hash(packet) in self._strikes

    def is_cause(self, packet: Hashable) -> bool:
        strikes, at = self._strikes[hash(packet)] if packet in self else (0, 0.0)
        return strikes >= STRIKES and time.monotonic() < at + VERDICT

    def hung_up(self, unanswered: Collection[Hashable]) -> None:
        for key in set(map(hash, unanswered)):
            self._strikes[key] = self._strikes.pop(key, (0, 0.0))[0] + 1, time.monotonic()
        for key in list(self._strikes)[:-REMEMBERED]:
            del self._strikes[key]

    def answered(self, packet: Hashable) -> None:
        if self._strikes:
            self._strikes.pop(hash(packet), None)


@cache
def at(host: str, port: int) -> Suspects:
    """They outlive the connections to this broker."""
    return Suspects()
