"""The live deliveries to areas, in memory, so that a device's movement costs no query."""

import heapq
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from apps.access.link.awaited import Awaited
from apps.access.link.directory import Addressee
from apps.core.devices.addresses import address, is_to_many
from apps.core.devices.services import inbox
from apps.core.devices.services.inbox import Held
from apps.core.geo.whereabouts import Whereabouts
from apps.core.runtime.database.tail import Tail
from apps.core.runtime.models import Topic

ROOM = 128 * 1024 * 1024  # Bytes, of which one client may use a quarter.
OVERHEAD = 1000  # Bytes that a delivery takes beside its frame.


@dataclass(slots=True)
class _Area:
    kept: dict[int, Held] = field(default_factory=dict)
    # The addresses of the deliveries that only the database has, and until when the last is held.
    stored: dict[str, float] = field(default_factory=dict)


class LiveAreas:
    """Keeps the deliveries for many devices while there is room, and knows where the others are.

    A delivery for a single device is never kept: its answer ends it, and no link is told of that.
    """

    def __init__(self, room: int | None = None) -> None:
        self.kept: dict[int, Held] = {}
        self.last_id = 0  # Of the newest delivery that it knows of.
        self._room = ROOM if room is None else room
        self._size = 0
        self._sizes: Counter[int] = Counter()  # By client.
        self._areas: dict[str, _Area] = {}
        self._index = Awaited({})
        self._of_resource: dict[str, set[int]] = {}
        self._stored_ends: list[tuple[float, str, str]] = []  # A heap, with one entry for each in `stored`.

    @classmethod
    def load(cls, tail: Tail, room: int | None = None) -> "LiveAreas":
        """Reads all from the database. The deliveries after `tail` are left to the feed."""
        live = cls(room)
        live.last_id = tail.cursor
        for held in inbox.for_many_in_areas(tail):
            live.add(held)
        for geo_id, to, until in inbox.for_one_in_areas():
            live._note_stored(geo_id, to, until)
        return live

    def add(self, held: Held) -> bool:
        """Takes a delivery that has an area. Returns whether it is kept in memory."""
        self.last_id = max(self.last_id, held.id)
        if held.id in self.kept:
            return True
        size = _size_of(held)
        fits = self._size + size <= self._room and self._sizes[held.client_id] + size <= self._room // 4
        if not (fits and is_to_many(held.address)):
            self._note_stored(held.geo_id, held.address, held.until)
            return False
        self.kept[held.id] = self._area(held.geo_id).kept[held.id] = held
        self._size += size
        self._sizes[held.client_id] += size
        self._of_resource.setdefault(held.resource_id, set()).add(held.id)
        return True

    def end(self, changes: Mapping[str, Collection[str]]) -> None:
        """Forgets the deliveries that these keys of the change feed have ended."""
        ids = {int(key) for key in changes.get(Topic.DELIVERY, ())}
        ids.update(*(self._of_resource.get(key, ()) for key in changes.get(Topic.RESOURCE, ())))
        if disabled := changes.get(Topic.DISABLED):
            ids.update(pk for pk, held in self.kept.items() if str(held.client_id) in disabled)
        for pk in ids & self.kept.keys():
            self._remove(pk)

    def expire(self, now: float) -> None:
        for pk in [pk for pk, held in self.kept.items() if held.until <= now]:
            self._remove(pk)
        while self._stored_ends and self._stored_ends[0][0] <= now:
            _, geo_id, to = heapq.heappop(self._stored_ends)
            if (until := self._areas[geo_id].stored[to]) > now:
                heapq.heappush(self._stored_ends, (until, geo_id, to))
            else:
                del self._areas[geo_id].stored[to]
                self._drop_if_empty(geo_id)

    def around(self, place: Whereabouts) -> set[str]:
        """Returns the geoIds that have live deliveries, and that the place is in."""
        return self._index.around(place) if self._areas else set()

    def kept_in(self, geo_ids: Iterable[str]) -> Iterator[Held]:
        return (held for geo_id in geo_ids for held in self._areas[geo_id].kept.values())

    def stored_for(self, device: Addressee, geo_ids: Iterable[str]) -> set[str]:
        """Returns those of the geoIds in which the database may have something more for the device."""
        return {
            geo_id
            for geo_id in geo_ids
            if (stored := self._areas[geo_id].stored)
            and not stored.keys().isdisjoint([address(device.ue_id), address(geo_id=geo_id), *device.groups])
        }

    def _area(self, geo_id: str) -> _Area:
        if geo_id not in self._areas:
            self._areas[geo_id] = _Area()
            self._index.add(geo_id, float("inf"))
        return self._areas[geo_id]

    def _note_stored(self, geo_id: str, to: str, until: float) -> None:
        stored = self._area(geo_id).stored
        if to not in stored:
            heapq.heappush(self._stored_ends, (until, geo_id, to))
        stored[to] = max(until, stored.get(to, 0))

    def _remove(self, delivery_id: int) -> None:
        held = self.kept.pop(delivery_id)
        self._size -= _size_of(held)
        self._sizes[held.client_id] -= _size_of(held)
        self._of_resource[held.resource_id].remove(delivery_id)
        if not self._of_resource[held.resource_id]:
            del self._of_resource[held.resource_id]
        del self._areas[held.geo_id].kept[delivery_id]
        self._drop_if_empty(held.geo_id)

    def _drop_if_empty(self, geo_id: str) -> None:
        if not (self._areas[geo_id].kept or self._areas[geo_id].stored):
            del self._areas[geo_id]
            self._index.remove(geo_id)


def _size_of(held: Held) -> int:
    return len(held.frame) + OVERHEAD
