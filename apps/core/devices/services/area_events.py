"""Entries into and exits from the area that a resource watches.

The stays in the database are the truth. A link only says when a device may have crossed a border, so each
crossing is told once, whichever process the device is connected to, and across a restart.
"""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Container, Sequence, Set
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import UUID

import shapely
from django.apps import apps
from django.db import transaction
from django.db.models import Exists, OuterRef, Q
from django.utils import timezone
from shapely import affinity

from apps.core.devices.models import AreaWatch, Device, Stay
from apps.core.devices.services import positions, presence, states
from apps.core.devices.services.positions import Position
from apps.core.geo import services as geo
from apps.core.geo.models import Area
from apps.core.runtime import declarations
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk, prepared, statements
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi.models import Resource, live

WATCHED = "watched:"  # Begins the geoIds of its areas.
INNER, OUTER = f"{WATCHED}in:", f"{WATCHED}out:"
METRES_PER_DEGREE = 110_574.0  # Of latitude, where that is shortest.
SWEEP_INTERVAL = 2.0

_swept_at = 0.0


class Crossing(NamedTuple):
    resource_id: UUID
    ue_id: str
    entered: bool
    at: datetime
    position: Position | None  # None for an exit that no position has caused.
    shape: shapely.Geometry | None = None  # The area, for an entry.


class Sighting(NamedTuple):
    position: Position
    geo_ids: Collection[str]  # The watched areas that the link takes it to be in,
    known: Container[str] = ()  # of those that the link has heard of.
    undecided: set[int] | None = None  # `observe` adds the watches for which the position is too coarse.


def may_cross(before: Set[str], after: Set[str]) -> bool:
    """By the watched areas that a device is in. To come near one, or into its slack, changes nothing."""
    entered = any(not geo_id.startswith(OUTER) for geo_id in after - before)
    return entered or any(not geo_id.startswith(INNER) for geo_id in before - after)


@transaction.atomic
def watch(
    resource: Resource,
    shape: shapely.Geometry,
    slack: float = 5,
    stale_after: float = 30,
    ue_types: Collection[str] = (),
    ue_ids: Collection[str] = (),
) -> None:
    """Sets or moves the area. A device has left once it is `slack` metres outside.

    It has also left `stale_after` seconds after the end of the connection that reported its position, and
    when it is no longer among the `ue_types` or the `ue_ids`, if those are given.
    """
    areas = {
        "inner": geo.add_unlisted(shape, INNER),
        "outer": geo.add_unlisted(_grown(shape, slack), OUTER),
    }
    _remove_areas(resource)
    rules = {"stale_after": stale_after, "ue_types": list(ue_types), "ue_ids": list(ue_ids)}
    AreaWatch.objects.update_or_create(resource=resource, defaults=areas | rules)


@transaction.atomic
def suspend(resource: Resource) -> None:
    """Stops watching for a resource that lives on. Those in the area leave it."""
    if _remove_areas(resource):
        inside = list(Stay.objects.filter(watch__resource=resource).values_list("ue_id", flat=True))
        AreaWatch.objects.filter(resource=resource).delete()
        _tell([Crossing(resource.pk, ue_id, False, timezone.now(), None) for ue_id in inside])


def unwatch(resource: Resource) -> None:
    """With no exits. It happens by itself when the resource ends."""
    if _remove_areas(resource):
        AreaWatch.objects.filter(resource=resource).delete()


def _remove_areas(resource: Resource) -> bool:
    found = (
        AreaWatch.objects.select_for_update().filter(resource=resource).values_list("inner", "outer").first()
    )
    for geo_id in found or ():
        geo.delete_unlisted(geo_id)
    return bool(found)


def _grown(shape: shapely.Geometry, metres: float) -> shapely.Geometry:
    """By at least that much, at the latitude where degrees of longitude are shortest."""
    narrowing = math.cos(math.radians(min(max(abs(shape.bounds[1]), abs(shape.bounds[3])), 89)))
    plane = affinity.scale(shape, narrowing, 1, origin=(0, 0)).buffer(metres / METRES_PER_DEGREE)
    return affinity.scale(plane, 1 / narrowing, 1, origin=(0, 0)) if metres else shape


_area = prepared.rows(lambda geo_id: Area.objects.filter(geo_id=geo_id).only("wkb"))


@lru_cache(maxsize=10_000)
def _shape(geo_id: str) -> shapely.Geometry:
    """An unlisted area never changes."""
    return next((area.shape for area in _area(geo_id)), None)


def _covers(geo_id: str, sighting: Sighting) -> bool | None:
    if geo_id in sighting.known:
        return geo_id in sighting.geo_ids
    shape, position = _shape(geo_id), sighting.position
    return None if shape is None else bool(shapely.intersects_xy(shape, position.lon, position.lat))


def _is_certain(watch: AreaWatch, position: Position, enters: bool) -> bool:
    """Tells whether a crossing holds wherever the device may be, within the position's accuracy.

    For an entry, that must all be within the area and its slack. For an exit, none of it may be in the area.
    """
    if not position.accuracy or position.accuracy < 1:  # As good as exact.
        return True
    shape = _shape(watch.outer if enters else watch.inner)
    if shape is None or position.accuracy >= positions.COARSEST:
        return False
    around = _grown(shapely.Point(position.lon, position.lat), position.accuracy)
    if enters:
        return bool(shape.covers(around))
    if max(map(abs, around.bounds[::2])) > 180:  # The rest of it is beyond the antimeridian.
        around |= affinity.translate(around, math.copysign(360, -position.lon))
    return bool(shape.disjoint(around))


@prepared.rows
def _locked_devices(ue_ids: Collection[str]) -> Any:
    """The lock puts what two processes know of one device in order."""
    devices = Device.objects.filter(ue_id__in=ue_ids).select_for_update().order_by("ue_id")
    return devices.values_list("ue_id", "connection", "ue_type", "position_at")


_stays = prepared.rows(
    lambda ue_ids: Stay.objects.filter(ue_id__in=ue_ids).values_list("ue_id", "watch", "since", "pk")
)


_end_stays = prepared.delete(lambda ids: Stay.objects.filter(pk__in=ids))


@prepared.rows
def _locked_watches(geo_ids: Collection[str], ids: Collection[int], now: datetime) -> Any:
    wanted = AreaWatch.objects.filter(Q(inner__in=geo_ids) | Q(pk__in=ids), live("resource__", now))
    return wanted.select_for_update(of=["self"]).order_by("pk")


@statements.together()
def observe(sightings: Sequence[Sighting]) -> None:
    devices = {row[0]: row[1:] for row in _locked_devices({each.position.ue_id for each in sightings})}
    stays: dict[str, dict[int, datetime]] = defaultdict(dict)
    before = {}
    for ue_id, watch_id, since, row_id in _stays(list(devices)):
        stays[ue_id][watch_id], before[ue_id, watch_id] = since, row_id
    near = {geo_id for each in sightings for geo_id in each.geo_ids}
    watches = {each.pk: each for each in _locked_watches(near, {pk for _, pk in before}, timezone.now())}
    by_area = {each.inner: each.pk for each in watches.values()}
    crossings, seen = [], set()
    # By time, since a batch that met an outage comes again behind later ones.
    for sighting in sorted(sightings, key=lambda each: each.position.position_at):
        position, geo_ids = sighting.position, sighting.geo_ids
        ue_id, at = position.ue_id, position.position_at
        connection, ue_type, _ = devices.get(ue_id, (None, "", None))
        if connection != position.connection:
            continue
        seen.add(ue_id)
        own = stays[ue_id]
        for pk in sorted(watches.keys() & {*own, *(by_area.get(geo_id) for geo_id in geo_ids)}):
            counts = watches[pk].counts(ue_id, ue_type)
            if pk in own:
                crosses = not counts or _covers(watches[pk].outer, sighting) is False
            else:
                crosses = counts and bool(_covers(watches[pk].inner, sighting))
            if not crosses:
                continue
            if counts and not _is_certain(watches[pk], position, enters=pk not in own):
                if sighting.undecided is not None:
                    sighting.undecided.add(pk)
                continue
            if not own.pop(pk, None):
                own[pk] = at
            shape = _shape(watches[pk].inner) if pk in own else None
            crossings.append(Crossing(watches[pk].resource_id, ue_id, pk in own, at, position, shape))
    if left := [row_id for (ue_id, pk), row_id in before.items() if pk not in stays[ue_id]]:
        _end_stays(left)
    rows = [
        {"watch_id": pk, "ue_id": ue_id, "since": since, "connection": devices[ue_id][0]}
        for ue_id in seen
        for pk, since in stays[ue_id].items()
        if pk in watches
    ]
    renew = "since = excluded.since, connection = excluded.connection, stale_at = NULL"
    bulk.insert(Stay, rows, f"ON CONFLICT (watch_id, ue_id) DO UPDATE SET {renew}")
    # A link that takes a device over goes on from its stored position, which must not be from before this.
    last = {each.ue_id: each.position for each in crossings if each.position}.values()
    if newer := [each for each in last if not (at := devices[each.ue_id][2]) or at < each.position_at]:
        positions.save_positions(newer)
    _tell(crossings)


def end_stale_stays() -> int:
    """A parked vehicle need not repeat its position, so a stay lasts while its connection does."""
    global _swept_at
    if time.monotonic() < _swept_at + SWEEP_INTERVAL or not Stay.objects.exists():
        return 0
    now = timezone.now()
    vouched = Exists(
        Device.objects.filter(
            presence.connected(), ue_id=OuterRef("ue_id"), connection=OuterRef("connection")
        )
    )
    Stay.objects.filter(vouched).exclude(stale_at=None).update(stale_at=None)
    for seconds in AreaWatch.objects.values_list("stale_after", flat=True).distinct():
        unvouched = Stay.objects.filter(~vouched, watch__stale_after=seconds, stale_at=None)
        unvouched.update(stale_at=now + timedelta(seconds=seconds))
    overdue = Stay.objects.filter(stale_at__lte=now)
    ue_ids = list(overdue.values_list("ue_id", flat=True)[:BATCH])
    with transaction.atomic():
        _locked_devices(ue_ids)
        ended = list(overdue.filter(ue_id__in=ue_ids).values_list("pk", "watch__resource", "ue_id"))
        Stay.objects.filter(pk__in=[pk for pk, _, _ in ended]).delete()
        _tell([Crossing(resource_id, ue_id, False, now, None) for _, resource_id, ue_id in ended])
        # A link that only stalled looks again.
        changes.announce(Topic.DEVICE, *{ue_id for _, _, ue_id in ended})
    _swept_at = time.monotonic() if len(ue_ids) < BATCH else 0.0
    return len(ue_ids)


_resources = prepared.rows(lambda ids: Resource.objects.filter(pk__in=ids).defer("data"))


def _tell(crossings: list[Crossing]) -> None:
    """In the transaction that changes the stays, and in order."""
    if not crossings:
        return
    resources = {each.pk: each for each in _resources({each.resource_id for each in crossings})}
    states.follow_stays(resources, {(each.resource_id, each.ue_id): each.entered for each in crossings})
    for model, listener in declarations.keyed("area_listeners").items():
        kind = apps.get_model(model)._meta.label_lower
        if own := [each for each in crossings if resources[each.resource_id].kind == kind]:
            listener(own)
