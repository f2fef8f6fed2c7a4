"""A vehicle's messages, on their way to the application servers that have subscribed."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

from django.conf import settings

from apps.core.devices.services import positions
from apps.core.devices.services.positions import Position
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox.services import NOTIFICATIONS, Notice, have_room, notify_some
from apps.core.payloads import Awareness
from apps.core.runtime.database import statements
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import over_limit
from apps.vae.message_delivery import denms, routes, uplink_ids


class Uplink(NamedTuple):
    ue_id: str
    service_id: str
    payload: str
    whereabouts: Whereabouts  # When it sent the message.
    geo_ids: Sequence[str] = ()  # Areas that the message itself names.
    msg_id: str = ""
    position: Position | None = None


def position_in(ue_id: str, connection: str, service_id: str, payload: str) -> Position | None:
    """Where a CAM, VAM or BSM puts its sender, if the payloads of its service are read."""
    if service_id not in settings.VAE_READ_PAYLOADS:
        return None
    match denms.read(payload):
        case Awareness(lat=float(lat), lon=float(lon), speed=speed, heading=heading):
            return positions.reported(ue_id, connection, lat, lon, speed, heading)
    return None


def deliver_uplinks(
    uplinks: Sequence[Uplink], also: Callable[[int], bool] | None = None
) -> list[Problem | None]:
    """Deliver_UL_Message (TS 29.486 clause 5.2.2.5) for a batch, in one commit. None means stored.

    `also` gets the place of each that is no repeat, and says whether it has stored it for others.
    """
    if len(uplinks) == 1 and not (also or uplinks[0].msg_id) and routes.deliver_as_before(uplinks[0]):
        return [None]
    matches = routes.matches(uplinks)
    results = [None if own else _no_subscriber(uplink) for uplink, own in zip(uplinks, matches, strict=True)]
    missed = _without_room(matches)
    for place, lacking in missed.items():
        if not matches[place]:
            results[place] = over_limit(NOTIFICATIONS, lacking[0].client_id, "Not forwarded: its subscriber")
    claims = {
        place: uplink_ids.Claim.of(each.ue_id, each.msg_id, each.service_id, each.payload, each.geo_ids)
        for place, each in enumerate(uplinks)
        if each.msg_id
    }
    if not claims and not any(matches) and not also:
        return results
    with statements.together():
        used = uplink_ids.take(claims.values(), [claims[place] for place in claims if matches[place] or also])
        lost: list[Notice] = []
        for place in range(len(uplinks)):
            claim = claims.get(place)
            if claim and claim.key in used:
                results[place] = None if used[claim.key] == claim.content else uplink_ids.reused()
                matches[place] = []
            elif (also and also(place)) or matches[place]:
                results[place] = None
                lost += missed.get(place, ())
                used |= {claim.key: claim.content} if claim else {}
        if also:
            uplink_ids.give_back([claim for claim in claims.values() if claim.key not in used])
        notify_some(list(chain.from_iterable(matches)), lost, is_last=True)
    return results


def _without_room(matches: list[list[Notice]]) -> dict[int, list[Notice]]:
    """Takes the notices of clients at their limit out of `matches`, and returns them by uplink."""
    room = have_room(list(chain.from_iterable(matches)))
    missed: dict[int, list[Notice]] = defaultdict(list)
    if not all(room):
        verdicts = iter(room)
        for place, notices in enumerate(matches):
            matches[place] = []
            for notice in notices:
                (matches if next(verdicts) else missed)[place].append(notice)
    return missed


def _no_subscriber(uplink: Uplink) -> Problem:
    detail = f"No subscriber: no application server has subscribed to service {uplink.service_id} here."
    return Problem(404, detail, "SUBSCRIPTION_NOT_FOUND")
