"""Who gets a delivery. Indexes in memory and in the database only narrow the choice, and this decides."""

from collections.abc import Collection
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple, Protocol

from django.db.models import Q

from apps.core.devices.models import Cause, Memberships

if TYPE_CHECKING:
    from apps.core.devices.services.inbox import Held


class Candidate(Protocol):
    """A device that has the delivery's address: as its own, a group's, a topic's or an area's."""

    @property
    def ue_id(self) -> str: ...
    @property
    def service_ids(self) -> Collection[str]: ...
    @property
    def groups(self) -> Memberships: ...
    @property
    def connected_at(self) -> datetime | None: ...

    def is_in(self, geo_id: str) -> bool: ...


class Terms(NamedTuple):
    """What the rule reads of a delivery, under the names that `Held` has for it."""

    service_id: str
    geo_id: str
    address: str = ""
    client_id: int = 0
    sender: str = ""
    present_at: datetime | None = None
    accepted_at: datetime | None = None


def from_enabled_client() -> Q:
    """Selects the deliveries that their client's state does not hold back. A last word always goes."""
    return Q(final=True) | Q(client__enabled=True)


def obstacle(device: Candidate, held: "Held | Terms") -> Cause | None:
    """Returns what keeps the device from getting the delivery, or None if it gets it."""
    if device.ue_id == held.sender:
        return Cause.SENDER
    if held.service_id and held.service_id not in device.service_ids:
        return Cause.OTHER_SERVICE
    if held.geo_id and not device.is_in(held.geo_id):
        return Cause.OUTSIDE
    if held.present_at and device.connected_at and device.connected_at > held.present_at:
        return Cause.CONNECTED_LATER
    match device.groups.get(held.address):
        case None:
            return None
        case int(owner):  # A client's group takes messages from that client, and from its members.
            return None if owner == held.client_id or held.sender else Cause.FOREIGN_GROUP
        case since:  # A topic's new follower gets nothing from before.
            return Cause.FOLLOWED_LATER if held.accepted_at and since > held.accepted_at else None


def gets(device: Candidate, held: "Held") -> bool:
    return obstacle(device, held) is None


def concerns(device: Candidate, service_id: str, geo_id: str) -> bool:
    return obstacle(device, Terms(service_id, geo_id)) not in (Cause.OTHER_SERVICE, Cause.OUTSIDE)
