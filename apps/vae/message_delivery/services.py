import contextlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.devices.addresses import address
from apps.core.devices.services import deliveries, groups, precedence
from apps.core.geo.whereabouts import single_key
from apps.core.outbox import subscribers
from apps.core.outbox.services import NOTIFICATIONS, Notice
from apps.core.payloads import Denm
from apps.core.runtime.database import bulk, prepared
from apps.core.sbi import areas, codec, features, problems
from apps.core.sbi.models import live
from apps.core.sbi.services import (
    expiry_in,
    find_by_id,
    require_identity,
    require_one_of,
    require_room,
    require_service,
    with_expiry,
)
from apps.vae.message_delivery import denms, hazards
from apps.vae.message_delivery.models import DownlinkMessageDelivery, Subscription
from apps.vae.message_delivery.versions import Version

_OUTDATED = "Not sent: a later version of this DENM had been sent"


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
def last_seen(client_id: int, subscription_id: str) -> list[Subscription]:
    """Empty, or the subscription as this process last read it."""
    return []


def unchanged(*subscriptions: Subscription) -> bulk.Sql:
    """A condition: none has ended, and each has the service and the area that it has here."""
    return bulk.Sql(
        "(SELECT count(*) FROM message_delivery_subscription s "
        "JOIN sbi_resource r ON r.id = s.resource_ptr_id "
        "WHERE s.resource_ptr_id IN (%s) AND r.ended_at IS NULL AND replace(CAST(r.id AS text), '-', '') "
        "|| length(s.service_id) || ' ' || s.service_id || s.geo_id IN (%s)) = %s",
        [
            [each.pk for each in subscriptions],
            [f"{each.pk.hex}{len(each.service_id)} {each.service_id}{each.geo_id}" for each in subscriptions],
            len(subscriptions),
        ],
    )


def deliver_downlink(
    principal: Principal, subscription_id: str, read: Callable[[], dict[str, Any]]
) -> DownlinkMessageDelivery:
    """Deliver_DL_Message (TS 29.486 clause 5.2.2.4); to an area alone, TS 23.286 clause 9.4.3."""
    subscription = find_by_id(Subscription, principal, subscription_id)
    if denm := _denm_in(subscription, document := read()):
        return _deliver_denm(principal, subscription, document, denm)
    with transaction.atomic() if _has_own_shape(document) else contextlib.nullcontext():
        deliveries.hold(delivery := _downlink(principal, subscription, document))
    return delivery


def _has_own_shape(document: dict[str, Any]) -> bool:
    return "geoArea" in document and not areas.as_circle(document["geoArea"])


def _denm_in(subscription: Subscription, document: dict[str, Any]) -> Denm | None:
    is_read = document.get("serviceId", subscription.service_id) in settings.VAE_READ_PAYLOADS
    reading = denms.read(document["payload"]) if is_read else None
    return reading if isinstance(reading, Denm) else None


@transaction.atomic
def _deliver_denm(
    principal: Principal, subscription: Subscription, document: dict[str, Any], denm: Denm
) -> DownlinkMessageDelivery:
    """It supplies the area and the duration that the request leaves out."""
    service_id = document.get("serviceId", subscription.service_id)
    version, is_timed = Version(service_id, denm, principal.client_id), "duration" in document
    if not document.keys() & {"ueId", "groupId", "geoId", "geoArea"}:
        if circle := version.circle(settings.VAE_POINT_RADIUS):
            document = document | {"geoId": circle.geo_id}
        else:
            raise problems.invalid(
                "MANDATORY_IE_MISSING", {"/geoId": "is required, since the DENM has no position"}
            )
    if not is_timed:
        if (until := denms.end_of(denm)) <= timezone.now():
            reason = (
                f"is a DENM whose validity ended at {codec.write_time(until)}. A duration would override that"
            )
            raise problems.invalid("MANDATORY_IE_INCORRECT", {"/payload": reason})
        document = document | {"duration": until}
    delivery = _downlink(principal, subscription, document)
    if version.is_outdated:  # Its report says so. No link sees it, since it fails before the commit.
        deliveries.hold(delivery)
        deliveries.abandon([delivery.pk], _OUTDATED)
    elif held := _held_already(version, delivery, is_timed):
        return held
    else:
        version.hold(delivery)
    return delivery


def _held_already(
    version: Version, draft: DownlinkMessageDelivery, is_timed: bool
) -> DownlinkMessageDelivery | None:
    """Finds the delivery that a request repeats. The same DENM for other recipients is no repeat."""
    if not version.repeats:
        return None
    candidates = DownlinkMessageDelivery.objects.filter(
        pk__in=[each.delivery_id for each in version.repeats],
        resource=draft.resource_id,
        address=draft.address,
        held=True,
        hold_until__gt=timezone.now(),
    )
    ignored = {} if is_timed else {"duration": None}  # With a wrong clock, it counts from each request.
    wanted = draft.representation() | ignored
    return next((each for each in candidates if each.representation() | ignored == wanted), None)


def plain_draft(
    principal: Principal, subscription: Subscription, document: dict[str, Any]
) -> DownlinkMessageDelivery | None:
    """One that is a single row, still without its priority. None for any other."""
    is_plain = not (_has_own_shape(document) or _denm_in(subscription, document))
    return _draft(principal, subscription, document) if is_plain else None


def _downlink(
    principal: Principal, subscription: Subscription, document: dict[str, Any]
) -> DownlinkMessageDelivery:
    delivery: Any = _draft(principal, subscription, document)
    delivery.priority = precedence.of_delivery(delivery.address, delivery.service_id, principal.client_id)
    return delivery


def _draft(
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


def subscribed_services() -> set[str]:
    return set(
        Subscription.objects.filter(live(), client__enabled=True)
        .values_list("service_id", flat=True)
        .distinct()
    )
