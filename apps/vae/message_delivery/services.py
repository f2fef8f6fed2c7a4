import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from django.conf import settings
from django.db import transaction
from django.db.models import F, QuerySet
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.devices.addresses import address
from apps.core.devices.services import deliveries, groups, precedence
from apps.core.devices.services.positions import Position
from apps.core.geo.whereabouts import Whereabouts, single_key
from apps.core.outbox import subscribers
from apps.core.outbox.services import NOTIFICATIONS, Notice, have_room, notify_some
from apps.core.runtime.database import bulk, prepared
from apps.core.sbi import areas, features
from apps.core.sbi.models import live
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import (
    expiry_in,
    find_by_id,
    over_limit,
    require_identity,
    require_one_of,
    require_room,
    require_service,
    with_expiry,
)
from apps.vae.message_delivery import hazards, uplink_ids
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription


class Uplink(NamedTuple):
    ue_id: str
    service_id: str
    payload: str
    whereabouts: Whereabouts  # When it sent the message.
    geo_ids: Sequence[str] = ()  # Areas that the message itself names.
    msg_id: str = ""
    position: Position | None = None


@transaction.atomic
def subscribe(principal: Principal, document: dict[str, Any]) -> Subscription:
    """V2X_MessageDelivery_Subscribe (TS 29.486 clause 5.2.2.2)."""
    subscription = Subscription(client_id=principal.client_id)
    _save(principal, subscription, document)
    subscribers.send_test(subscription, document)
    return subscription


def revise(
    principal: Principal, subscription: Subscription, document: dict[str, Any], request: dict[str, Any]
) -> None:
    _save(principal, subscription, document)
    subscribers.send_test(subscription, request)


def _save(principal: Principal, subscription: Subscription, document: dict[str, Any]) -> None:
    require_identity(principal, document["appSerId"], "/appSerId")
    require_service(principal, document["serviceId"])
    subscription.app_ser_id = document["appSerId"]
    subscription.service_id = document["serviceId"]
    subscription.geo_id = document.get("geoId", "")
    subscription.geo_key = single_key(subscription.geo_id)
    subscribers.save(subscription, document)


@lru_cache(maxsize=20_000)
def _last_seen(client_id: int, subscription_id: str) -> list[Subscription]:
    return []


def _unchanged(subscription: Subscription) -> bulk.Sql:
    return bulk.Sql(
        "EXISTS (SELECT 1 FROM message_delivery_subscription s "
        "JOIN sbi_resource r ON r.id = s.resource_ptr_id "
        "WHERE s.resource_ptr_id = %s AND r.ended_at IS NULL AND s.service_id = %s AND s.geo_id = %s)",
        [subscription.pk.hex, subscription.service_id, subscription.geo_id],
    )


def deliver_downlink(
    principal: Principal, subscription_id: str, read: Callable[[], dict[str, Any]]
) -> DownlinkMessageDelivery:
    """Deliver_DL_Message (TS 29.486 clause 5.2.2.4); to an area alone, TS 23.286 clause 9.4.3.

    The insert itself checks that the subscription is still as we last saw it, which saves reading it.
    """
    seen = _last_seen(principal.client_id, subscription_id[:64])
    for subscription in seen[:1]:
        with contextlib.suppress(Problem):  # It may be due to what has changed.
            if _is_one_row(document := read()) and deliveries.hold_if(
                delivery := _downlink(principal, subscription, document), _unchanged(subscription)
            ):
                return delivery
    seen.clear()
    seen.append(subscription := find_by_id(Subscription, principal, subscription_id))
    with contextlib.nullcontext() if _is_one_row(document := read()) else transaction.atomic():
        deliveries.hold(delivery := _downlink(principal, subscription, document))
    return delivery


def _is_one_row(document: dict[str, Any]) -> bool:
    return "geoArea" not in document or bool(areas.as_circle(document["geoArea"]))


def _downlink(
    principal: Principal, subscription: Subscription, document: dict[str, Any]
) -> DownlinkMessageDelivery:
    shaped = "geoArea" in document
    if shaped:
        require_one_of(document, "geoId", "geoArea")
    # Not the subscription's area by default: a forgotten ueId must not become a broadcast.
    require_one_of(document, "ueId", "groupId", unless="geoArea" if shaped else "geoId")
    service_id = document.get("serviceId", subscription.service_id)
    geo_id = "" if shaped else document.get("geoId", subscription.geo_id)
    group_id = document.get("groupId", "")
    require_service(principal, service_id)
    if group_id:
        groups.require_access(principal, group_id)

    require_room(deliveries.DELIVERIES, principal.client_id)
    if document.get("receptionRepReq", True) and not principal.release16:
        require_room(NOTIFICATIONS, principal.client_id)

    timed = "duration" in document
    # A response without a duration would promise to hold it for ever (TS 29.486 table 6.1.6.2.2-1).
    document = {"duration": expiry_in(settings.VAE_HOLD)} | document
    data, expires_at = with_expiry(features.negotiate(document, subscribers.SUPPORTED))
    frame = {"type": "downlink", "serviceId": service_id, "payload": data.pop("payload")}
    frame |= {name: value for name, value in (("groupId", group_id), ("geoId", geo_id)) if value}
    if timed:
        frame["expires"] = data["duration"]
    if shaped:
        frame["geoArea"], geo_id = data["geoArea"], hazards.geo_id_for(data["geoArea"])
    to = address(document.get("ueId", ""), group_id, geo_id)
    return deliveries.draft(
        DownlinkMessageDelivery,
        subscription,
        frame,
        address=to,
        priority=precedence.of_delivery(to, service_id, principal.client_id),
        geo_id=geo_id,
        service_id=service_id,
        data=data,
        expires_at=expires_at,
        hold_until=expires_at,
    )


_reported_to = prepared.rows(lambda ids: Subscription.objects.filter(pk__in=ids, client__release16=False))


def reception_reports(settled: list[DownlinkMessageDelivery]) -> Iterator[Notice]:
    """TS 29.486 clause 6.1.5.7. The body names no delivery, so the Link header does."""
    wanted = [delivery for delivery in settled if delivery.data.get("receptionRepReq", True)]
    subscriptions = {each.pk: each for each in _reported_to({delivery.resource_id for delivery in wanted})}
    for delivery in wanted:
        if subscription := subscriptions.get(delivery.resource_id):
            yield subscribers.notice(
                subscription,
                "report",
                delivery.result,
                subject=str(delivery.uid),
                related=delivery.uri,
                final=True,
                url=delivery.data.get("notifUri", ""),
            )


@prepared.rows
def _routes(service_ids: set[str], keys: set[str], now: datetime) -> QuerySet[Subscription]:
    wanted = Subscription.objects.filter(live(now=now), service_id__in=service_ids, geo_key__in=keys)
    return wanted.filter(client__enabled=True).annotate(
        allowed=F("client__services"), sees_positions=F("client__positions")
    )


def deliver_uplinks(uplinks: Sequence[Uplink]) -> list[Problem | None]:
    """Deliver_UL_Message (TS 29.486 clause 5.2.2.5) for a batch, in one commit. None means stored."""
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
    if not claims and not any(matches):
        return results
    with transaction.atomic(savepoint=False):
        used = uplink_ids.take(claims.values(), [claims[place] for place in claims if matches[place]])
        for place, claim in claims.items():
            if claim.key in used:
                results[place] = None if used[claim.key] == claim.content else uplink_ids.reused()
                matches[place] = []
            elif matches[place]:
                used[claim.key] = claim.content
        lost = [notice for place, lacking in missed.items() if matches[place] for notice in lacking]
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
    for subscription in _routes(service_ids, set().union(*keys.values()), timezone.now()):
        if not subscription.allowed or subscription.service_id in subscription.allowed:
            candidates[subscription.service_id, subscription.geo_key].append((subscription, subscription.uri))

    priority_of = precedence.of_senders({uplink.ue_id for uplink in uplinks})
    return [
        [
            _uplink_notice(
                uplink,
                subscription,
                uri,
                priority_of(uplink.ue_id, uplink.service_id, subscription.client_id),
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


def subscribed_services() -> set[str]:
    return set(
        Subscription.objects.filter(live(), client__enabled=True)
        .values_list("service_id", flat=True)
        .distinct()
    )
