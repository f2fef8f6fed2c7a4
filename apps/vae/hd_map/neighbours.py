"""Who is within range of a vehicle. The positions are those in the database, so every link's count."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np
from django.db.models import Q

from apps.core.devices.models import Device
from apps.core.devices.services import presence
from apps.core.geo.circles import Circle
from apps.core.geo.shapes import WGS84
from apps.core.runtime.background.housekeeping import ago

MAX_AGE = 30.0
STANDING = 0.5  # In m/s.
COLUMNS = ("ue_id", "lat", "lon", "position_at")


class Place(NamedTuple):
    ue_id: str
    lat: float
    lon: float
    at: datetime


def _counts() -> Q:
    """A vehicle that stands need not repeat its position. One that was moving is no longer there."""
    parked = presence.keeps_position() & (Q(speed=None) | Q(speed__lt=STANDING))
    return Q(position_at__gt=ago(MAX_AGE)) | (parked & Q(position_at__isnull=False))


def places_of(ue_ids: Iterable[str]) -> Mapping[str, Place]:
    return {row[0]: Place._make(row) for row in presence.among(set(ue_ids), _counts(), *COLUMNS[1:])}


class Neighbourhood:
    """The devices in and between some circles, read once."""

    def __init__(self, circles: Iterable[Circle]) -> None:
        wests, souths, easts, norths = zip(*(circle.bounds for circle in circles), strict=True)
        box = Q(lat__range=(min(souths), max(norths)))
        if min(wests) >= -180 and max(easts) <= 180:
            box &= Q(lon__range=(min(wests), max(easts)))
        self.rows = list(Device.objects.filter(box, _counts()).order_by("lat").values_list(*COLUMNS))
        self.lats, self.lons = (np.array([row[n] for row in self.rows], float) for n in (1, 2))

    def within(self, circle: Circle, most: int) -> list[tuple[float, Place]]:
        """With their distances, the nearest first."""
        _, south, east, north = circle.bounds
        band = np.arange(np.searchsorted(self.lats, south), np.searchsorted(self.lats, north, "right"))
        turn = 180 if north >= 90 or south <= -90 else east - circle.lon
        near = band[np.abs((self.lons[band] - circle.lon + 180) % 360 - 180) <= turn].tolist()
        centre = [circle.lon] * len(near), [circle.lat] * len(near)
        distances = WGS84.inv(*centre, self.lons[near].tolist(), self.lats[near].tolist())[2]
        found = ((far, self.rows[n]) for far, n in zip(distances, near, strict=True) if far <= circle.radius)
        return [(far, Place._make(row)) for far, row in sorted(found)[:most]]
