"""Devices and their presence. Each function takes a batch, as the link collects them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from apps.core.devices.models import Device
from apps.core.devices.services import groups
from apps.core.runtime import bulk, changes, heartbeats
from apps.core.runtime.models import Topic

MAX_SERVICES = 256
MAX_SUBSCRIBED_AREAS = 256


class Registration(NamedTuple):
    ue_id: str
    connection: str
    client_id: int
    service_ids: list[str]
    max_segment_size: int | None = None


class Profile(NamedTuple):
    """What routing needs to know about a device."""

    connection: str
    lat: float | None
    lon: float | None
    geo_ids: list[str]
    groups: dict[str, int | None]  # Each group's id, and the client that owns it.


class Position(NamedTuple):
    ue_id: str
    connection: str
    lat: float
    lon: float
    speed: float | None
    heading: float | None
    position_at: datetime


class Subscribed(NamedTuple):
    ue_id: str
    connection: str
    geo_ids: list[str]


class Departure(NamedTuple):
    ue_id: str
    connection: str


def online() -> Q:
    """Follows from the link's heartbeat, so a killed link leaves nothing to clean up."""
    return Q(link__in=heartbeats.alive().values("process"))


@transaction.atomic
def register(registrations: Sequence[Registration], link: str) -> None:
    """Of two for the same device, the later wins."""
    latest = {registration.ue_id: registration for registration in registrations}
    ue_ids = sorted(latest)
    # The write that changes nothing locks existing rows, in the same order as every other batch.
    bulk.insert(
        Device,
        [{"ue_id": ue_id} for ue_id in ue_ids],
        "ON CONFLICT (ue_id) DO UPDATE SET ue_id = excluded.ue_id",
    )
    elsewhere = Device.objects.filter(ue_id__in=ue_ids).exclude(link__in=["", link])
    changes.announce(Topic.DEVICE, *elsewhere.values_list("ue_id", flat=True))
    presence = {"link": link, "seen_at": timezone.now()}
    bulk.update(Device, [latest[ue_id]._asdict() | presence for ue_id in ue_ids], where=["ue_id"])


def profiles(ue_ids: Sequence[str]) -> list[Profile | None]:
    memberships = groups.memberships(ue_ids)
    rows = Device.objects.filter(ue_id__in=ue_ids).values_list("ue_id", "connection", "lat", "lon", "geo_ids")
    found = {row[0]: Profile(*row[1:], memberships.get(row[0], {})) for row in rows}
    return [found.get(ue_id) for ue_id in ue_ids]


def save_positions(positions: Sequence[Position]) -> None:
    _update([position._asdict() for position in positions])


def save_subscribed(lists: Sequence[Subscribed]) -> None:
    _update([subscribed._asdict() for subscribed in lists])


def depart(departures: Sequence[Departure]) -> None:
    absence = {"link": "", "seen_at": timezone.now()}
    _update([departure._asdict() | absence for departure in departures])


@transaction.atomic
def _update(rows: list[dict[str, Any]]) -> None:
    """An update from a connection that has been replaced changes nothing."""
    bulk.update(Device, sorted(rows, key=lambda row: row["ue_id"]), where=["ue_id", "connection"])
