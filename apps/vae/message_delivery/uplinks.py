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
from apps.core.payloads import Awareness, Reading
from apps.core.runtime.database import statements
from apps.core.runtime.monitoring import metrics
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import over_limit
from apps.vae.message_delivery import denms, routes, uplink_ids

DEN_SERVICE = "37"  # The ITS application id of DENMs (ETSI TS 102 965).


class Uplink(NamedTuple):
    ue_id: str
    service_id: str
    payload: str
    whereabouts: Whereabouts  # When it sent the message.
    geo_ids: Sequence[str] = ()  # Areas that the message itself names.
    msg_id: str = ""
    position: Position | None = None
    is_warning: bool = False  # It is stored and forwarded before others.
    was_relayed: bool = False  # The vehicles around have been sent it, so it needs no subscriber.


def read(service_id: str, payload: str) -> Reading | None:
    """Reads the payload, if its service is read or relayed, or is the one for DENMs."""
    is_read = service_id in settings.VAE_READ_PAYLOADS or service_id in settings.VAE_RELAY
    return denms.read(payload) if is_read or service_id == DEN_SERVICE else None


def note_unreadable(service_id: str) -> bool:
    """Counts a payload that has no reading, if its service is to be read. Returns whether it is."""
    if is_read := service_id in settings.VAE_READ_PAYLOADS:
        metrics.count(metrics.UNREADABLE)
    return is_read


def position_from(reading: Reading | None, ue_id: str, connection: str, service_id: str) -> Position | None:
    """Tells where a CAM, VAM or BSM puts its sender, if its service is in VAE_READ_PAYLOADS."""
    if not isinstance(reading, Awareness) or service_id not in settings.VAE_READ_PAYLOADS:
        return None
    if reading.lat is None or reading.lon is None:
        return None
    place = reading.lat, reading.lon, reading.speed, reading.heading
    return positions.reported(ue_id, connection, *place, None, reading.accuracy)


def position_in(ue_id: str, connection: str, service_id: str, payload: str) -> Position | None:
    if not (reading := read(service_id, payload)):
        note_unreadable(service_id)
    return position_from(reading, ue_id, connection, service_id)


def claim_of(uplink: Uplink) -> uplink_ids.Claim:
    return uplink_ids.Claim.of(uplink.ue_id, uplink.msg_id, uplink.service_id, uplink.payload, uplink.geo_ids)


def deliver_uplinks(
    uplinks: Sequence[Uplink],
    also: Callable[[int], bool] | None = None,
    matches: list[list[Notice]] | None = None,
) -> list[Problem | None]:
    """Deliver_UL_Message (TS 29.486 clause 5.2.2.5) for a batch, in one commit. None means stored.

    `also` gets the place of each that is no repeat, and says whether it has stored it for others.
    `matches` has each one's notices, if the caller has made them already.
    """
    if matches is None:
        matches = routes.matches(uplinks)
    results = [
        None if own or uplink.was_relayed else _no_subscriber(uplink)
        for uplink, own in zip(uplinks, matches, strict=True)
    ]
    missed = _without_room(matches)
    for place, lacking in missed.items():
        if not (matches[place] or uplinks[place].was_relayed):
            results[place] = over_limit(NOTIFICATIONS, lacking[0].client_id, "Not forwarded: its subscriber")
    # A subscriber that has no room counts as having lost an uplink that is accepted for others.
    accepted = [bool(own) or (place in missed and not results[place]) for place, own in enumerate(matches)]
    claims = {
        place: claim_of(each)
        for place, each in enumerate(uplinks)
        if each.msg_id and (accepted[place] or not each.was_relayed)
    }
    if not claims and not any(accepted) and not also:
        return results
    with statements.together():
        used = uplink_ids.take(
            claims.values(), [claims[place] for place in claims if accepted[place] or also]
        )
        lost: list[Notice] = []
        for place in range(len(uplinks)):
            claim = claims.get(place)
            if claim and claim.key in used:
                results[place] = None if used[claim.key] == claim.content else uplink_ids.reused()
                matches[place] = []
            elif (also and also(place)) or accepted[place]:
                results[place] = None
                lost += missed.get(place, ())
                used |= {claim.key: claim.content} if claim else {}
        if also:
            uplink_ids.give_back([claim for claim in claims.values() if claim.key not in used])
        notify_some(list(chain.from_iterable(matches)), lost)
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
