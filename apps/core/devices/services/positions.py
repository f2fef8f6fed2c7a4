"""What counts as a position, on every bearer, and how it is stored."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from django.db import transaction
from django.utils import timezone

from apps.core.devices.models import Device
from apps.core.devices.services import presence
from apps.core.runtime.database import bulk
from apps.core.sbi import codec

MAX_SPEED = 1000
NO_SPEED = (163.82, 163.83)  # "Unavailable" in a BSM and in a CAM, once they are turned into m/s.
COARSEST = 20_000_000.0  # As an accuracy: anywhere on earth.
OLDEST = timedelta(days=365)  # An older time is that of a clock which was never set.
COLUMNS = ("ue_id", "position_connection", "lat", "lon", "speed", "heading", "position_at", "accuracy")


class Position(NamedTuple):
    ue_id: str
    connection: str
    lat: float
    lon: float
    speed: float | None
    heading: float | None
    position_at: datetime
    kept: bool = True  # It stays fresh for as long as that connection is open.
    accuracy: float | None = None  # The device is within so many metres of it.

    def as_json(self) -> dict[str, Any]:
        known = {name: getattr(self, name) for name in ("lat", "lon", "speed", "heading")}
        time = codec.write_time(self.position_at)
        return {name: value for name, value in known.items() if value is not None} | {"time": time}


def reported(
    ue_id: str,
    connection: str,
    lat: float,
    lon: float,
    speed: float | None = None,
    heading: float | None = None,
    time: datetime | None = None,
    accuracy: float | None = None,
) -> Position | None:
    """None for 0, 0, which receivers send until they have a fix."""
    if not (lat or lon):
        return None
    if speed is not None and not (0 <= speed <= MAX_SPEED and round(speed, 4) not in NO_SPEED):
        speed = None
    if heading is not None and not 0 <= heading <= 360:
        heading = None
    if accuracy is not None:
        accuracy = min(accuracy, COARSEST) if accuracy >= 0 else None
    now = timezone.now()
    if time is None or not now - OLDEST < time <= now:
        return Position(ue_id, connection, lat, lon, speed, heading, now, True, accuracy)
    return Position(ue_id, connection, lat, lon, speed, heading, time, presence.fresh_for(time) > 0, accuracy)


def from_row(row: Sequence[Any]) -> Position | None:
    """Takes the `COLUMNS`."""
    return Position._make((*row[:7], False, *(row[7:] or [None]))) if None not in (row[2], row[6]) else None


def fresh(ue_id: str) -> Position | None:
    """For a device whose connection is not at hand."""
    row = Device.objects.filter(presence.has_fresh_position(), ue_id=ue_id).values_list(*COLUMNS).first()
    return from_row(row) if row else None


@transaction.atomic
def save_positions(positions: Sequence[Position]) -> None:
    """One from a connection that has been replaced changes nothing."""
    rows = [position._asdict() for position in sorted(positions, key=lambda each: each.ue_id)]
    for row in rows:
        row["position_connection"] = row["connection"] if row.pop("kept") else ""
    bulk.update(Device, rows, where=["ue_id", "connection"])
