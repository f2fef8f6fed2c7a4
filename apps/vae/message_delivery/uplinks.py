"""A vehicle's messages, on their way to the application servers that have subscribed."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import chain
from typing import Any, NamedTuple

from django.conf import settings
from django.db.models import F, QuerySet
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.services import positions, precedence
from apps.core.devices.services.positions import Position
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox import subscribers
from apps.core.outbox.services import NOTIFICATIONS, Notice, have_room, notify_some
from apps.core.payloads import Awareness
from apps.core.runtime.database import prepared, statements
from apps.core.sbi.models import live
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import (
    over_limit,
)
from apps.vae.message_delivery import denms, uplink_ids
from apps.vae.message_delivery.models import Subscription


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


@prepared.rows
def _routes(service_ids: set[str], keys: set[str], now: datetime) -> QuerySet[Subscription]:
    wanted = Subscription.objects.filter(live(now=now), service_id__in=service_ids, geo_key__in=keys)
    return wanted.filter(client__enabled=True).annotate(
        allowed=F("client__services"), sees_positions=F("client__positions")
    )


def deliver_uplinks(
    uplinks: Sequence[Uplink], also: Callable[[int], bool] | None = None
) -> list[Problem | None]:
    """Deliver_UL_Message (TS 29.486 clause 5.2.2.5) for a batch, in one commit. None means stored.

    `also` gets the place of each that is no repeat, and says whether it has stored it for others.
    """
    matches = _matches(uplinks)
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


def _matches(uplinks: Sequence[Uplink]) -> list[list[Notice]]:
    """For each uplink, the notices to its subscribers."""
    places = [
        uplink.whereabouts._replace(names=uplink.whereabouts.names.union(uplink.geo_ids))
        if uplink.geo_ids
        else uplink.whereabouts
        for uplink in uplinks
    ]
    keys = {place: {"", *place.index_keys()} for place in set(places)}
    candidates = defaultdict(list)
    service_ids = {uplink.service_id for uplink in uplinks}
    subscriptions, priority_of = statements.ask(
        _routes.asked(service_ids, set().union(*keys.values()), timezone.now()),
        precedence.of_addresses({address(uplink.ue_id) for uplink in uplinks}),
    )
    for subscription in subscriptions:
        if not subscription.allowed or subscription.service_id in subscription.allowed:
            candidates[subscription.service_id, subscription.geo_key].append((subscription, subscription.uri))

    return [
        [
            _uplink_notice(
                uplink,
                subscription,
                uri,
                priority_of(address(uplink.ue_id), uplink.service_id, subscription.client_id),
            )
            for key in keys[place]
            for subscription, uri in candidates.get((uplink.service_id, key), ())
            if not subscription.geo_id or place.is_in(subscription.geo_id)
        ]
        for uplink, place in zip(uplinks, places, strict=True)
    ]


def _uplink_notice(uplink: Uplink, subscription: Any, uri: str, priority: int) -> Notice:
    body: dict[str, Any] = {
        "resourceUri": uri,
        "ueId": uplink.ue_id,
        "serviceId": uplink.service_id,
        "payload": uplink.payload,
    }
    named = uplink.geo_ids and subscription.geo_id not in uplink.geo_ids
    if geo_id := uplink.geo_ids[0] if named else subscription.geo_id:
        body["geoId"] = geo_id
    if uplink.position and subscription.sees_positions:
        body["position"] = uplink.position.as_json()
    lifetime = settings.VAE_UPLINK_LIFETIME
    return subscribers.notice(
        subscription,
        "uplink",
        body,
        lifetime,
        subject=uplink.ue_id,
        priority=priority,
        msg_id=uplink.msg_id or None,
    )


def _no_subscriber(uplink: Uplink) -> Problem:
    detail = f"No subscriber: no application server has subscribed to service {uplink.service_id} here."
    return Problem(404, detail, "SUBSCRIPTION_NOT_FOUND")
