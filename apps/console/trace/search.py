"""Finds what a pasted identifier names. Every look-up is for a whole value, in an index."""

from collections.abc import Iterator
from typing import Any
from uuid import UUID

from django.contrib.admin.models import LogEntry
from django.db.models import Q, QuerySet

from apps.console.trace import stories
from apps.console.trace.stories import Event, Story
from apps.core.devices.addresses import address
from apps.core.devices.models import VIA_GATEWAY, Delivery, Device, Miss, Receipt, Result, Unanswered
from apps.core.devices.services import groups, inbox, presence
from apps.core.outbox.models import WEBHOOK_ID, Notification
from apps.core.runtime import declarations
from apps.core.runtime.adminkit import list_url, page_url
from apps.core.sbi.admin import last_uuid
from apps.core.sbi.models import Resource

NEWEST = 10  # Of each kind.


def search(term: str) -> list[Story]:
    """The thing itself first, and then its messages, the newest first."""
    found = [story for find in declarations.listed("trace") for story in find(term)]
    own = [*_named(term), *(story for story in found if story.named), *_device(term)]
    traffic = sorted(
        [*_traffic(term), *(story for story in found if not story.named)],
        key=lambda story: story.events[0].at or 0,
        reverse=True,
    )
    return list({story.url: story for story in own + traffic}.values())


def newest(rows: QuerySet[Any, Any]) -> list[Any]:
    return list(rows.order_by("-pk")[:NEWEST])


def _named(term: str) -> Iterator[Story]:
    uid = last_uuid(term)
    deliveries = (
        Q(pk=inbox.read_frame_id(term)[0]) | Q(uid=uid) if uid else Q(pk=inbox.read_frame_id(term)[0])
    )
    if match := WEBHOOK_ID.fullmatch(term):
        for notification in Notification.objects.filter(pk=int(match[1]), nonce=match[2]):
            yield stories.of_notification(notification)
            deliveries |= Q(pk=notification.delivery_id or 0)
            if notification.related:
                deliveries |= Q(uid=last_uuid(notification.related))
    yield from map(stories.of_delivery, Delivery.objects.filter(deliveries))
    if uid and (resource := Resource.objects.filter(pk=uid).first()):
        yield stories.of_resource(resource)
    elif uid and (audit := list(stories.audit_events(None, uid))):
        yield Story("A resource that has been purged", list_url(LogEntry, q=uid), audit)


def _device(ue_id: str) -> Iterator[Story]:
    for device in Device.objects.filter(ue_id=ue_id).annotate(connected=presence.connected()):
        services = ", ".join(device.service_ids) or "none"
        events = [
            *_presence(device, device.connected),
            Event(None, f"Registered for the V2X services: {services}"),
        ]
        yield Story(f"Device {ue_id}", page_url(Device, device.pk), events)


def _presence(device: Device, is_connected: bool) -> Iterator[Event]:
    if device.route:
        if device.route != VIA_GATEWAY:
            yield Event(device.seen_at, "Registered")
        yield Event(None, f"Reached through {device.gateway}" if device.gateway else "Reached over HTTP")
    elif not device.seen_at:
        yield Event(None, "It has never connected")
    elif is_connected:
        yield Event(device.seen_at, "Connected over MQTT" if device.over_mqtt else "Connected")
        yield Event(None, "Online", "good")
    elif device.link:
        yield Event(device.seen_at, "Its last connection began")
        yield Event(None, "Offline: the link process that held its connection has stopped", "warning")
    else:
        yield Event(device.seen_at, "Left")
        yield Event(None, "Offline", "warning")


def _traffic(term: str) -> Iterator[Story]:
    own = Q(delivery_id=None) & ~Q(kind="report")  # The others are in their delivery's story.
    if uid := last_uuid(term):
        yield from map(stories.of_delivery, newest(Delivery.objects.filter(resource=UUID(uid))))
        yield from map(stories.of_notification, newest(Notification.objects.filter(own, resource=UUID(uid))))
    unfinished = Q(held=True) | Q(result=Result.FAIL)
    ids = {
        pk
        for rows, column in (
            (Delivery.objects.filter(address=address(term)), "pk"),
            (Receipt.objects.filter(ue_id=term), "delivery_id"),
            (Miss.objects.filter(ue_id=term), "delivery_id"),
            (Delivery.objects.filter(unfinished, address__in=list(groups.memberships([term])[term])), "pk"),
            (Unanswered.objects.filter(ue_id=term), "delivery_id"),
        )
        for pk in newest(rows.values_list(column, flat=True))
    }
    yield from (stories.of_delivery(each, term) for each in newest(Delivery.objects.filter(pk__in=ids)))
    sent = Notification.objects.filter(own, subject=term)
    # However old, the first that waits is what holds up the others.
    stuck = sent.filter(ended_at=None, attempts__gt=0)[:NEWEST]
    yield from map(stories.of_notification, [*newest(sent), *stuck])
