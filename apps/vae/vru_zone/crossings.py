"""EnterLeaveNotif. Nothing in it says which of the two it is, so only an entry has a `duration`."""

import math
from collections.abc import Collection
from typing import Any
from uuid import UUID

import shapely

from apps.core.devices.services.area_events import Crossing
from apps.core.devices.services.positions import Position
from apps.core.geo.shapes import WGS84
from apps.core.outbox import subscribers
from apps.core.outbox.services import Notice, have_room, notify_some
from apps.core.runtime.database import prepared
from apps.core.sbi import codec, fields
from apps.vae.vru_zone.models import VruZone
from apps.vae.vru_zone.serializers import DIRECTIONS

SLOWEST = 0.1  # In m/s. Below it, a device stands.


@prepared.rows
def _entitled(ids: Collection[UUID]) -> Any:
    return VruZone.objects.filter(pk__in=ids, client__positions=True)


def tell(crossings: list[Crossing]) -> None:
    zones = {zone.pk: zone for zone in _entitled({each.resource_id for each in crossings})}
    notices = [_notice(zones[each.resource_id], each) for each in crossings if each.resource_id in zones]
    judged = list(zip(notices, have_room(notices), strict=True))
    notify_some([each for each, fits in judged if fits], [each for each, fits in judged if not fits])


def _notice(zone: VruZone, crossing: Crossing) -> Notice:
    info: dict[str, Any] = {"time": codec.write_time(crossing.at)}
    if crossing.entered and crossing.position:
        info["duration"] = seconds_to_cross(crossing.shape, crossing.position)
    body = {
        "ueId": crossing.ue_id,
        "vruZoneId": zone.zone_id,
        "vruZoneInfo": zone.data["vruZoneInfo"],
        "enterLeaveInfo": info,
    }
    if crossing.position and (mobility := _mobility(crossing.position)):
        body["mobilityInfo"] = mobility
    kind = "zone entry" if crossing.entered else "zone exit"
    return subscribers.notice(zone, kind, body, subject=crossing.ue_id, related=zone.uri)


def _mobility(position: Position) -> dict[str, Any]:
    known: dict[str, Any] = {} if position.speed is None else {"speed": position.speed}
    if position.heading is not None:
        known["direction"] = DIRECTIONS[math.floor(position.heading / 45 + 0.5) % 8]
    return known


def seconds_to_cross(shape: shapely.Geometry, position: Position) -> int:
    """Straight on at this speed, to the next border. 0 if that is unknown."""
    if position.heading is None or not position.speed or position.speed < SLOWEST:
        return 0
    here = position.lon, position.lat
    lon, lat, _ = WGS84.fwd(*here, position.heading, 1)
    metre = (lon - position.lon + 180) % 360 - 180, lat - position.lat
    west, south, east, north = shape.bounds
    reach = 1.01 * math.hypot(east - west, north - south) / math.hypot(*metre)
    ray = shapely.LineString([here, (here[0] + reach * metre[0], here[1] + reach * metre[1])])
    ahead = shapely.get_parts(shapely.intersection(ray, shape))
    first = min(ahead, key=shapely.Point(here).distance, default=None)
    metres = first.length / math.hypot(*metre) if first else 0
    return min(math.ceil(metres / position.speed), fields.LARGEST)
