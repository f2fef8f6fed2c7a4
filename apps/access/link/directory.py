"""Devices in memory, filed by id, group and area."""

from collections.abc import Iterator
from datetime import datetime
from typing import Generic, TypeVar

from apps.access.link.awareness.hearing import Hearing
from apps.core.devices import addresses
from apps.core.devices.addresses import address
from apps.core.devices.models import Memberships
from apps.core.devices.services.inbox import Held
from apps.core.devices.services.recipients import gets
from apps.core.geo.whereabouts import Whereabouts, search_keys


class Addressee:
    def __init__(self, ue_id: str, service_ids: frozenset[str], groups: Memberships) -> None:
        self.ue_id = ue_id
        self.service_ids = service_ids
        self.groups = groups
        self.whereabouts = Whereabouts()
        self.keys: set[str] = set()  # Where the directory has filed it.
        self.connected_at: datetime | None = None
        self.hearing: Hearing | None = None  # How it gets relayed awareness messages, if it does.

    def is_in(self, geo_id: str) -> bool:
        return self.whereabouts.is_in(geo_id)


A = TypeVar("A", bound=Addressee)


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

    def in_tile(self, tile: str) -> list[A]:
        """Lists those whose position is in a tile of one of the INDEX_DEPTHS. Any thread may call it."""
        filed = list(self._filed.get(address(geo_id=tile), ()))
        return [device for device in filed if device.whereabouts.tile.startswith(tile)]

    def has_any_in(self, tile: str) -> bool:
        return address(geo_id=tile) in self._filed

    def recipients(self, held: Held) -> Iterator[A]:
        kind, name = addresses.kind_of(held.address), addresses.name_of(held.address)
        if kind == addresses.UE:
            candidates = [self.by_ue[name]] if name in self.by_ue else []
        else:  # Nothing is filed under an API's own kinds of address. It hands those over itself.
            keys = (
                [address(geo_id=key) for key in search_keys(name)]
                if kind == addresses.GEO
                else [held.address]
            )
            candidates = list({device for key in keys for device in self._filed.get(key, ())})
        return (device for device in candidates if gets(device, held))
