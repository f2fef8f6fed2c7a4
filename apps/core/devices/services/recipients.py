"""Who gets a delivery. Indexes in memory and in the database only narrow the choice, and this decides."""

from collections.abc import Collection
from datetime import datetime
from typing import TYPE_CHECKING, Protocol

from apps.core.devices.models import Memberships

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


def concerns(device: Candidate, service_id: str, geo_id: str) -> bool:
    return (not service_id or service_id in device.service_ids) and (not geo_id or device.is_in(geo_id))


def gets(device: Candidate, held: "Held") -> bool:
    if device.ue_id == held.sender or not concerns(device, held.service_id, held.geo_id):
        return False
    if held.present_at and device.connected_at and device.connected_at > held.present_at:
        return False
    match device.groups.get(held.address):
        case int(owner):  # A client's group takes messages from that client, and from its members.
            return owner == held.client_id or bool(held.sender)
        case datetime() as since:  # A topic's new follower gets nothing from before.
            return not held.accepted_at or since <= held.accepted_at
    return True
