"""Which subscriptions an uplink goes to."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.db import connection
from django.db.models import F, QuerySet
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.services import precedence
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox import subscribers
from apps.core.outbox.services import Notice, have_room, notify_if
from apps.core.runtime.database import prepared, statements
from apps.core.runtime.database.statements import Query, Sql
from apps.core.sbi.models import live
from apps.vae.message_delivery.models import Subscription

if TYPE_CHECKING:
    from apps.vae.message_delivery.uplinks import Uplink

MAX_KNOWN = 16  # Subscriptions of one service, ended ones too. Checking more would cost what it saves.
REST = 5.0  # Seconds between two reads of them.

Keys = dict[Whereabouts, set[str]]


def _with_rights(subscriptions: QuerySet[Subscription]) -> QuerySet[Subscription]:
    return subscriptions.annotate(
        enabled=F("client__enabled"), allowed=F("client__services"), sees_positions=F("client__positions")
    )


@prepared.rows
def _near(service_ids: set[str], keys: set[str], now: datetime) -> QuerySet[Subscription]:
    wanted = Subscription.objects.filter(live(now=now), service_id__in=service_ids, geo_key__in=keys)
    return _with_rights(wanted)


@prepared.rows
def _of_service(service_id: str) -> QuerySet[Subscription]:
    return _with_rights(Subscription.objects.filter(service_id=service_id))[: MAX_KNOWN + 1]


def matches(uplinks: Sequence["Uplink"]) -> list[list[Notice]]:
    """For each uplink, the notices to its subscribers."""
    keys = _keys(uplinks)
    subscriptions, priority_of = statements.ask(
        _near.asked({each.service_id for each in uplinks}, set().union(*keys.values()), timezone.now()),
        precedence.of_addresses({address(each.ue_id) for each in uplinks}),
    )
    return _notices(uplinks, keys, subscriptions, priority_of)


@dataclass
class Known:
    """A service's subscriptions, as this process last read them."""

    subscriptions: Sequence[Subscription] = ()
    as_text: str = ""
    read_at: float = -math.inf


@lru_cache(maxsize=1000)
def _known(service_id: str) -> Known:
    return Known()


def deliver_as_before(uplink: "Uplink") -> bool:
    """Saves a trip to PostgreSQL, since the insert checks the routes. If false, nothing is stored."""
    if connection.vendor != "postgresql":
        return False
    known, query = _known(uplink.service_id), _of_service.asked(uplink.service_id)
    as_text = Sql(f"SELECT string_agg(r::text, '' ORDER BY r::text) FROM ({query.sql.text}) r", query.sql[1])
    active = [each for each in known.subscriptions if each.state == "active"]
    [notices] = _notices([uplink], _keys([uplink]), active, lambda *_: precedence.NORMAL)
    if notices and all(have_room(notices)):
        unchanged = Sql(f"({as_text.text}) = %s", [*as_text.parameters, known.as_text])
        if notify_if(notices, statements.both(unchanged, precedence.none_for([address(uplink.ue_id)]))):
            return True
        known.subscriptions = ()
    if time.monotonic() > known.read_at + REST:
        # The text first, so that a change between the two fails the check.
        [(known.as_text,)], found = statements.ask(Query(as_text), query)
        known.subscriptions, known.read_at = found if len(found) <= MAX_KNOWN else (), time.monotonic()
    return False


def _place(uplink: "Uplink") -> Whereabouts:
    place = uplink.whereabouts
    return place._replace(names=place.names.union(uplink.geo_ids)) if uplink.geo_ids else place


def _keys(uplinks: Sequence["Uplink"]) -> Keys:
    return {place: {"", *place.index_keys()} for place in set(map(_place, uplinks))}


def _notices(
    uplinks: Sequence["Uplink"],
    keys: Keys,
    subscriptions: Iterable[Any],
    priority_of: Callable[[str, str, int], int],
) -> list[list[Notice]]:
    candidates = defaultdict(list)
    for each in subscriptions:
        if each.enabled and (not each.allowed or each.service_id in each.allowed):
            candidates[each.service_id, each.geo_key].append((each, each.uri))
    return [
        [
            _notice(uplink, each, uri, priority_of(address(uplink.ue_id), uplink.service_id, each.client_id))
            for key in keys[place]
            for each, uri in candidates.get((uplink.service_id, key), ())
            if not each.geo_id or place.is_in(each.geo_id)
        ]
        for uplink, place in zip(uplinks, map(_place, uplinks), strict=True)
    ]


def _notice(uplink: "Uplink", subscription: Any, uri: str, priority: int) -> Notice:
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
