"""Which subscriptions an uplink goes to."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.db.models import F, QuerySet
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.services import precedence
from apps.core.geo.whereabouts import Whereabouts
from apps.core.outbox import subscribers
from apps.core.outbox.models import Priority
from apps.core.outbox.services import Notice
from apps.core.runtime.database import prepared, statements
from apps.core.sbi.models import live
from apps.vae.message_delivery.models import Subscription

if TYPE_CHECKING:
    from apps.vae.message_delivery.uplinks import Uplink


@prepared.rows
def _near(service_ids: set[str], keys: set[str], now: datetime) -> QuerySet[Subscription]:
    wanted = Subscription.objects.filter(live(now=now), service_id__in=service_ids, geo_key__in=keys)
    return wanted.annotate(
        enabled=F("client__enabled"), allowed=F("client__services"), sees_positions=F("client__positions")
    )


class Router:
    """The subscriptions that a batch of uplinks may go to, read in one round trip."""

    def __init__(self, uplinks: Sequence["Uplink"]) -> None:
        self._keys = {place: {"", *place.index_keys()} for place in set(map(_place, uplinks))}
        service_ids, keys = {each.service_id for each in uplinks}, set().union(*self._keys.values())
        subscriptions, self._priority_of = statements.ask(
            _near.asked(service_ids, keys, timezone.now()),
            precedence.of_addresses({address(each.ue_id) for each in uplinks}),
        )
        self._filed: dict[str, dict[str, list[tuple[Any, str]]]] = defaultdict(dict)  # By service and key.
        for each in subscriptions:
            if each.enabled and (not each.allowed or each.service_id in each.allowed):
                self._filed[each.service_id].setdefault(each.geo_key, []).append((each, each.uri))

    def notices(self, uplink: "Uplink") -> list[Notice]:
        """Makes one notice for each subscriber of an uplink of the batch."""
        place, filed = _place(uplink), self._filed[uplink.service_id]
        return [
            _notice(uplink, subscription, uri, self._priority(uplink, subscription.client_id))
            for key in filed.keys() & self._keys[place]
            for subscription, uri in filed[key]
            if not subscription.geo_id or place.is_in(subscription.geo_id)
        ]

    def _priority(self, uplink: "Uplink", client_id: int) -> int:
        """A warning goes first, unless an application requirement has given its vehicle another priority."""
        granted = self._priority_of(address(uplink.ue_id), uplink.service_id, client_id)
        return Priority.HIGH.value if uplink.is_warning and granted == precedence.NORMAL else granted


def matches(uplinks: Sequence["Uplink"]) -> list[list[Notice]]:
    """Makes each uplink's notices to its subscribers."""
    return list(map(Router(uplinks).notices, uplinks))


def _place(uplink: "Uplink") -> Whereabouts:
    place = uplink.whereabouts
    return place._replace(names=place.names.union(uplink.geo_ids)) if uplink.geo_ids else place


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
