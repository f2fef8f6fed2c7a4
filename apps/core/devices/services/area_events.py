"""Entries into and exits from the area that a resource watches.

The stays in the database are the truth. A link only says when a device may have crossed a border, so each
crossing is told once, whichever process the device is connected to, and across a restart.
"""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple
from uuid import UUID

import shapely
from django.apps import apps
from django.db import transaction
from django.db.models import Exists, OuterRef, Q
from django.utils import timezone
from shapely import affinity

from apps.core.devices.models import AreaWatch, Device, Stay
from apps.core.devices.services import presence, states
from apps.core.devices.services.positions import Position
from apps.core.geo import services as geo
from apps.core.geo.models import Area
from apps.core.runtime import declarations
from apps.core.runtime.background.housekeeping import BATCH
from apps.core.runtime.database import bulk, prepared
from apps.core.runtime.models import Topic
from apps.core.runtime.processes import changes
from apps.core.sbi.models import Resource, live

WATCHED = "watched:"  # Begins the geoIds of its areas.
METRES_PER_DEGREE = 110_574.0  # Of latitude, where that is shortest.
SWEEP_INTERVAL = 2.0

_swept_at = 0.0


class Crossing(NamedTuple):
    resource_id: UUID
    ue_id: str
    entered: bool
    at: datetime
    position: Position | None  # None for an exit because the position has grown stale.


class Sighting(NamedTuple):
    position: Position
    geo_ids: Collection[str]  # The watched areas that the link takes it to be in.


@transaction.atomic
def watch(resource: Resource, shape: shapely.Geometry, slack: float = 5, stale_after: float = 30) -> None:
    """Sets or moves the area. A device has left once it is `slack` metres outside.

    It has also left `stale_after` seconds after the end of the connection that reported its position.
    """
    areas = {
        "inner": geo.add_unlisted(shape, WATCHED),
        "outer": geo.add_unlisted(_grown(shape, slack), WATCHED),
    }
    _remove_areas(resource)
    AreaWatch.objects.update_or_create(resource=resource, defaults=areas | {"stale_after": stale_after})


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


@lru_cache(maxsize=10_000)
def _shape(geo_id: str) -> shapely.Geometry:
    """An unlisted area never changes."""
    area = Area.objects.filter(geo_id=geo_id).first()
    return area.shape if area else None


def _covers(geo_id: str, position: Position) -> bool | None:
    shape = _shape(geo_id)
    return None if shape is None else bool(shapely.intersects_xy(shape, position.lon, position.lat))


def _connections(ue_ids: Collection[str]) -> dict[str, str]:
    """Locks the devices, which puts what two processes know of one device in order."""
    devices = Device.objects.filter(ue_id__in=ue_ids).select_for_update().order_by("ue_id")
    return dict(devices.values_list("ue_id", "connection"))


@transaction.atomic
def observe(sightings: Sequence[Sighting]) -> None:
    connections = _connections({each.position.ue_id for each in sightings})
    stays: dict[str, dict[int, datetime]] = defaultdict(dict)
    for ue_id, watch_id, since in Stay.objects.filter(ue_id__in=connections).values_list(
        "ue_id", "watch", "since"
    ):
        stays[ue_id][watch_id] = since
    near = Q(inner__in={geo_id for each in sightings for geo_id in each.geo_ids})
    stayed = Q(pk__in={watch_id for own in stays.values() for watch_id in own})
    wanted = AreaWatch.objects.filter(near | stayed, live("resource__")).order_by("pk")
    watches = {each.pk: each for each in wanted.select_for_update(of=["self"])}
    by_area = {each.inner: each.pk for each in watches.values()}
    crossings, seen = [], set()
    # By time, since a batch that met an outage comes again behind later ones.
    for position, geo_ids in sorted(sightings, key=lambda each: each.position.position_at):
        ue_id, at = position.ue_id, position.position_at
        if connections.get(ue_id) != position.connection:
            continue
        seen.add(ue_id)
        own = stays[ue_id]
        for pk in sorted(watches.keys() & {*own, *(by_area.get(geo_id) for geo_id in geo_ids)}):
            if pk in own and _covers(watches[pk].outer, position) is False:
                del own[pk]
            elif pk not in own and _covers(watches[pk].inner, position):
                own[pk] = at
            else:
                continue
            crossings.append(Crossing(watches[pk].resource_id, ue_id, pk in own, at, position))
    Stay.objects.filter(ue_id__in=seen, watch__in=list(watches)).delete()
    rows = [
        {"watch_id": pk, "ue_id": ue_id, "since": since, "connection": connections[ue_id]}
        for ue_id in seen
        for pk, since in stays[ue_id].items()
        if pk in watches
    ]
    bulk.insert(Stay, rows)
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
        _connections(ue_ids)
        ended = list(overdue.filter(ue_id__in=ue_ids).values_list("pk", "watch__resource", "ue_id"))
        Stay.objects.filter(pk__in=[pk for pk, _, _ in ended]).delete()
        _tell([Crossing(resource_id, ue_id, False, now, None) for _, resource_id, ue_id in ended])
        changes.announce(
            Topic.DEVICE, *{ue_id for _, _, ue_id in ended}
        )  # A link that only stalled looks again.
    _swept_at = time.monotonic() if len(ue_ids) < BATCH else 0.0
    return len(ue_ids)


_resources = prepared.rows(lambda ids: Resource.objects.filter(pk__in=ids).defer("data"))


def _tell(crossings: list[Crossing]) -> None:
    """In the transaction that changes the stays, and in order."""
    if not crossings:
        return
    resources = {each.pk: each for each in _resources({each.resource_id for each in crossings})}
    states.follow_stays(resources, [each[:2] for each in crossings])
    for model, listener in declarations.keyed("area_listeners").items():
        kind = apps.get_model(model)._meta.label_lower
        if own := [each for each in crossings if resources[each.resource_id].kind == kind]:
            listener(own)
