"""What a simulated vehicle keeps of the DENMs that it gets."""

from datetime import UTC, datetime
from functools import partial

from apps.core.payloads import Denm, denm, read
from vaeclient import Downlink, Incoming, Withdrawal

breakdown_denm = partial(denm, cause=94, sub_cause=2)  # A stationary vehicle that has broken down.


class KnownHazards:
    def __init__(self) -> None:
        self._known: dict[str, tuple[Denm, datetime]] = {}  # By the downlink's id.

    def note(self, frame: Incoming) -> None:
        if isinstance(frame, Withdrawal):
            self._known.pop(frame.ref, None)
        elif isinstance(frame, Downlink) and frame.expires:
            event = read(frame.payload)
            if isinstance(event, Denm) and not event.termination:
                self._known[frame.id] = event, frame.expires

    def live(self) -> list[Denm]:
        now = datetime.now(UTC)
        self._known = {key: (event, end) for key, (event, end) in self._known.items() if end > now}
        return [event for event, _ in self._known.values()]
