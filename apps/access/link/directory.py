"""Devices in memory, filed by id, group and area."""

from collections.abc import Iterator
from datetime import datetime
from typing import Generic, TypeVar

from apps.core.devices.models import Memberships, address
from apps.core.devices.services.inbox import Held
from apps.core.geo import quadkeys
from apps.core.geo.whereabouts import Whereabouts


class Addressee:
    def __init__(self, ue_id: str, service_ids: frozenset[str], groups: Memberships) -> None:
        self.ue_id = ue_id
        self.service_ids = service_ids
        self.groups = groups
        self.whereabouts = Whereabouts()
        self.keys: set[str] = set()  # Where the directory has filed it.


A = TypeVar("A", bound=Addressee)


def _followed_in_time(device: Addressee, held: Held) -> bool:
    """A message may be read from the database only after a later subscription."""
    since = device.groups[held.address]
    return not (isinstance(since, datetime) and held.accepted_at and since > held.accepted_at)


class Directory(Generic[A]):
    def __init__(self) -> None:
        self.by_ue: dict[str, A] = {}
        self._filed: dict[str, set[A]] = {}

    def file(self, device: A) -> None:
        """Call it whenever a device's groups or whereabouts have changed."""
        self.by_ue[device.ue_id] = device
        self._refile(
            device, {*device.groups, *(address(geo_id=key) for key in device.whereabouts.index_keys())}
        )

    def remove(self, device: A) -> None:
        if self.by_ue.get(device.ue_id) is device:
            del self.by_ue[device.ue_id]
        self._refile(device, set())

    def _refile(self, device: A, keys: set[str]) -> None:
        for key in device.keys - keys:
            self._filed[key].remove(device)
            if not self._filed[key]:
                del self._filed[key]
        for key in keys - device.keys:
            self._filed.setdefault(key, set()).add(device)
        device.keys = keys

    def recipients(self, held: Held) -> Iterator[A]:
        """The rule of `inbox.backlogs`, for the devices in memory."""
        kind, _, name = held.address.partition(":")
        if kind == "ue":
            candidates = [self.by_ue[name]] if name in self.by_ue else []
        elif kind == "topic":
            candidates = [
                device for device in self._filed.get(held.address, ()) if _followed_in_time(device, held)
            ]
        elif kind == "group":
            members = self._filed.get(held.address, ())
            candidates = [
                device
                for device in members
                if held.sender or device.groups[held.address] in (None, held.client_id)
            ]
        elif kind != "geo":
            return  # Whoever made it has handed it over.
        else:
            candidates = list(self._filed.get(address(geo_id=quadkeys.index_key(name)), ()))
        for device in candidates:
            registered = not held.service_id or held.service_id in device.service_ids
            if (
                registered
                and device.ue_id != held.sender
                and (not held.geo_id or device.whereabouts.is_in(held.geo_id))
            ):
                yield device
