import hashlib
from typing import Any

import orjson

from apps.core.clients.models import Client
from apps.core.clients.principals import Principal
from apps.core.devices.services import mentions, states
from apps.core.geo.circles import Circle
from apps.core.outbox import services as outbox
from apps.core.outbox import subscribers
from apps.core.outbox.models import Priority
from apps.core.runtime.database import bulk
from apps.core.sbi import codec
from apps.vae import coordinates
from apps.vae.frames import frame_of
from apps.vae.hd_map import neighbours, reporters
from apps.vae.hd_map.models import HdMapSubscription, ReportingFrame
from apps.vae.hd_map.neighbours import Place
from apps.vae.hd_map.serializers import MAX_NEARBY

INTERVAL = 1  # Seconds between the positions that vehicles are asked for.
# UserLocation has no place for coordinates without a cell. Only eutraLocation can mark its cell as void.
NO_NETWORK = {"mcc": "000", "mnc": "00"}
NO_CELL = {
    "tai": {"plmnId": NO_NETWORK, "tac": "0000"},
    "ignoreTai": True,
    "ecgi": {"plmnId": NO_NETWORK, "eutraCellId": "0000000"},
    "ignoreEcgi": True,
}

Listing = list[tuple[float, Place]]


def subscribe(
    principal: Principal, subscription: HdMapSubscription, document: dict[str, Any], request: dict[str, Any]
) -> None:
    """TS 23.286 clause 9.16.3."""
    subscribers.save(subscription, document)
    frame = frame_of("reporting", subscription, interval=INTERVAL)
    states.publish(ReportingFrame, subscription, frame, states.Target([subscription.host]))
    subscribers.send_test(subscription, request)


def review(subscriptions: list[HdMapSubscription]) -> None:
    """Clauses 9.16.4 to 9.16.6: asks those in range to report, and tells of each list that has changed."""
    listings = _listings(subscriptions)
    rows, notices = [], []
    for each in subscriptions:
        listing = listings.get(each, [])
        digest = _digest(listing)
        if digest == each.digest:
            continue
        each.near_ue_ids = sorted(place.ue_id for _, place in listing[1:])
        rows.append({"resource_ptr_id": each.pk, "digest": digest, "near_ue_ids": each.near_ue_ids})
        if listing:
            body = {"resourceUri": each.uri, "nearbyUeInfo": [entry(*found) for found in listing]}
            notices.append(subscribers.notice(each, "HD map", body, priority=Priority.LOW.value))
    bulk.update(HdMapSubscription, rows, where=["resource_ptr_id"])
    reporters.ask(subscriptions)
    outbox.replace(*notices)


def _listings(subscriptions: list[HdMapSubscription]) -> dict[HdMapSubscription, Listing]:
    """The host comes first, since the list cannot be empty and has no other place for it."""
    owners = Client.objects.filter(pk__in={each.client_id for each in subscriptions})
    entitled = set(owners.filter(enabled=True, positions=True).values_list("pk", flat=True))
    hosts = neighbours.places_of(each.host for each in subscriptions)
    circles = {
        each: Circle(host.lat, host.lon, each.data["range"])
        for each in subscriptions
        if each.client_id in entitled and (host := hosts.get(each.host))
    }
    if not circles:
        return {}
    around, listings = neighbours.Neighbourhood(circles.values()), {}
    for each, circle in circles.items():
        others = [found for found in around.within(circle, MAX_NEARBY + 1) if found[1].ue_id != each.host]
        listings[each] = [(0.0, hosts[each.host]), *others[:MAX_NEARBY]]
    return listings


def _digest(listing: Listing) -> str:
    """Without the times: a repeated position is no news."""
    shown = [(place.ue_id, coordinates.as_point(place.lat, place.lon), round(far)) for far, place in listing]
    return hashlib.blake2b(orjson.dumps(shown), digest_size=12).hexdigest() if listing else ""


def entry(distance: float, place: Place) -> dict[str, Any]:
    location = NO_CELL | {
        "geographicalInformation": coordinates.as_point(place.lat, place.lon),
        "ueLocationTimestamp": codec.write_time(place.at),
    }
    return {"nearbyUeId": place.ue_id, "location": {"eutraLocation": location}, "distance": round(distance)}


def erase(ue_id: str) -> int:
    return mentions.erase(HdMapSubscription, ue_id)
