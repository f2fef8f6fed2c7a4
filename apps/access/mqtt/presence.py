"""Whether a vehicle is still at the broker, after something that may mean that it is not.

A will does not say which connection it is from, and an old connection's can come after the new one's
`register`. Nor does a PUBACK tell a vehicle from a persistent session or from a watcher of `#`. So only
"no subscriber" ends a session at once. Otherwise it stays in doubt, and keeps getting its downlinks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from django.db import transaction
from django.utils import timezone

from apps.access.link.session import Session
from apps.core.devices.models import Device
from apps.core.runtime.database import bulk
from apps.core.runtime.processes import heartbeats

GRACE = 5.0  # For a vehicle with a second connection to show that it is there.
ANSWER = 30.0  # For a vehicle in doubt to answer a delivery.
LONGEST_DOUBT = 900.0


@dataclass(slots=True)
class Doubt:
    """The vehicle's next frame ends it."""

    session: Session
    since: float
    after_will: bool  # Or else after a time in which we would not have heard its will.
    may_be_late: bool = False
    absent: bool = False  # It counts as offline.

    def is_unanswered(self, now: float) -> bool:
        flights = self.session.outgoing.flights.values()
        return any(now > max(flight.sent_at, self.since) + ANSWER for flight in flights)

    def looks_absent(self, now: float, is_subscribed: bool) -> bool:
        if not self.after_will:
            return self.is_unanswered(now)
        return not (self.may_be_late and (is_subscribed or now < self.since + GRACE))

    def is_over(self, now: float) -> bool:
        return (
            self.absent and self.after_will and (now > self.since + LONGEST_DOUBT or self.is_unanswered(now))
        )


@transaction.atomic
def save(doubts: Sequence[Doubt]) -> None:
    """Stores how things stand now, so that a write which comes late does no harm."""
    rows = [
        {
            "ue_id": doubt.session.ue_id,
            "connection": doubt.session.connection,
            "link": "" if doubt.absent else heartbeats.process_name(),
            "seen_at": timezone.now(),
        }
        for doubt in sorted(doubts, key=lambda doubt: doubt.session.ue_id)
        if doubt.absent or not doubt.session.closed
    ]
    bulk.update(Device, rows, where=["ue_id", "connection"])
