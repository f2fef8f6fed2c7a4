"""The round trip to one device, measured when an API asks for it."""

import time
from collections.abc import Callable

PREFIX = "p-"
MAX_UNANSWERED = 64


class Pings:
    __slots__ = ("are_frames", "count", "send", "took", "unanswered")

    def __init__(self, send: Callable[[str], None], are_frames: bool = False) -> None:
        self.send = send
        self.are_frames = are_frames  # The device's program must answer them, and not its transport.
        self.count = 0
        self.unanswered: dict[str, float] = {}  # When each left, the oldest first.
        self.took = 0.0

    def ping(self) -> None:
        if len(self.unanswered) >= MAX_UNANSWERED:
            self.unanswered.popitem()  # The oldest tells how long the silence is.
        self.count += 1
        self.unanswered[name := f"{PREFIX}{self.count}"] = time.monotonic()
        self.send(name)

    def answered(self, name: str) -> None:
        """Earlier ones were lost, or it answers only the latest (RFC 6455 section 5.5.3)."""
        if (sent_at := self.unanswered.get(name)) is not None:
            self.took = time.monotonic() - sent_at
            self.unanswered = {each: at for each, at in self.unanswered.items() if at > sent_at}

    @property
    def round_trip(self) -> float:
        """In seconds: the last one, or the wait for an answer if that is longer already."""
        now = time.monotonic()
        return max(self.took, now - next(iter(self.unanswered.values()), now))
