"""Chooses, among the messages around a tile, those that one device gets."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from apps.access.link.awareness.messages import Message
from apps.core.geo.shapes import WGS84

_FARTHER_THAN_ANY = 1e14  # Square metres.


def in_space(lat: float, lon: float) -> tuple[float, float, float]:
    """Converts to metres from the earth's centre. Within 100 km, a straight line is as long as the way."""
    sine, cosine = math.sin(math.radians(lat)), math.cos(math.radians(lat))
    normal = WGS84.a / math.sqrt(1 - WGS84.es * sine**2)
    east = math.radians(lon)
    return normal * cosine * math.cos(east), normal * cosine * math.sin(east), normal * (1 - WGS84.es) * sine


@dataclass(slots=True)
class Entry:
    """A message in the relay."""

    number: int  # Rises in the order of arrival.
    message: Message
    centre: tuple[float, float, float]
    is_outdated: bool = False  # Its sender has sent a newer one in the same service.


class Candidates:
    """Entries as arrays, since in a jam each of a thousand devices chooses among a thousand."""

    def __init__(self, entries: Sequence[Entry], now: float) -> None:
        messages = [entry.message for entry in entries]
        self.last = entries[-1].number
        self._messages = np.array(messages, dtype=object)
        self._numbers = np.array([entry.number for entry in entries])
        self._centres = np.array([entry.centre for entry in entries])
        self._penalties = np.array([entry.is_outdated for entry in entries]) * _FARTHER_THAN_ANY
        self._senders = np.array([hash(message.sender) for message in messages])
        self._sizes = np.array([len(message.frame) for message in messages])
        self._radii = np.array([message.radius for message in messages])
        self._untils = np.array([message.until for message in messages])
        self._reach: dict[Collection[str], np.ndarray] = {}
        self.age(now)

    def age(self, now: float) -> None:
        """Sets the time by which a message counts as too old."""
        self._is_fresh = self._untils > now
        self._all_fresh = bool(self._is_fresh.all())

    def choose(
        self, ue_id: str, service_ids: frozenset[str], point: tuple[float, float], after: int, room: int
    ) -> tuple[list[Message], int, int]:
        """Returns the messages for a device, in their order, and how many were too old or found no room.

        If they do not all fit, each sender's newest comes first, and of those the nearest. One always fits.
        """
        start = int(self._numbers.searchsorted(after, "right"))
        offsets = self._centres[start:] - in_space(*point)
        squares = np.einsum("ij,ij->i", offsets, offsets)
        is_for_it = (squares <= self._reach_for(service_ids)[start:]) & (self._senders[start:] != hash(ue_id))
        found = is_for_it.nonzero()[0] + start
        fresh = chosen = found if self._all_fresh else found[self._is_fresh[found]]
        if self._sizes[fresh].sum() > room:
            ranked = fresh[(squares[fresh - start] + self._penalties[fresh]).argsort()]
            fitting = int(self._sizes[ranked].cumsum().searchsorted(room, "right"))
            chosen = np.sort(ranked[: max(fitting, 1)])
        return self._messages[chosen].tolist(), len(found) - len(fresh), len(fresh) - len(chosen)

    def _reach_for(self, service_ids: frozenset[str]) -> np.ndarray:
        """Gives each message's squared radius, and -1 for those of other services."""
        if service_ids not in self._reach:
            is_wanted = [message.service_id in service_ids for message in self._messages]
            self._reach[service_ids] = np.where(is_wanted, self._radii**2, -1)
        return self._reach[service_ids]
