"""Stories for the identifiers that a vehicle knows: an uplink's msgId, and a relayed CAM's frame id."""

from collections.abc import Iterator
from datetime import timedelta

import orjson

from apps.access.link.awareness.messages import is_relayed
from apps.console.trace.search import NEWEST, newest
from apps.console.trace.stories import LISTED, Event, Story, of_delivery, of_notification
from apps.core.devices.models import Delivery
from apps.core.devices.services import inbox
from apps.core.outbox.models import Notification
from apps.core.runtime.adminkit import list_url, page_url
from apps.vae.message_delivery import delivered, uplink_ids
from apps.vae.message_delivery.models import DeliveredUplink, LostUplink, UplinkId

NEARBY = 1000  # Notifications of one vehicle, among which those of one uplink are looked for.
TRANSACTION = timedelta(seconds=30)  # The longest from storing a msgId to storing its notifications.


def relayed_awareness(term: str) -> Iterator[Story]:
    if is_relayed(inbox.read_frame_id(term)[0]):
        notes = [
            "A frame id of 18 digits is that of a relayed CAM or other awareness message",
            "Those are passed on to the vehicles around and not stored, so they have no story",
            "If an application server has subscribed to it, trace its sender's ueId for the uplink",
        ]
        events = [Event(None, note) for note in notes]
        yield Story(f"Relayed awareness message, {term}", list_url(Delivery), events, named=True)


def by_msg_id(term: str) -> Iterator[Story]:
    """Finds the uplinks with this msgId: all within their lifetime, and the lost ones after it too."""
    lost = [each.notification_id for each in newest(LostUplink.objects.filter(msg_id=term))]
    rows = list(Notification.objects.filter(pk__in=lost).order_by("-pk"))
    told = Delivery.objects.filter(uid__in=[uplink_ids.undelivered_uid(row, term) for row in rows])
    stories = [*map(of_notification, rows), *map(of_delivery, told)]
    # A scan of one lifetime's ids, since an index would be paid for by each CAM.
    for used in UplinkId.objects.filter(msg_id=term).order_by("-created_at")[:NEWEST]:
        stories += [of_notification(row, url) for row, url in _notifications(used)] or [_unforwarded(used)]
    for story in stories:
        story.named = True
        yield story


def _notifications(used: UplinkId) -> list[tuple[Notification, str]]:
    """Finds an uplink's notifications, with their pages.

    One that was sent has no msgId any more. It is the first with that content that was stored after the id.
    """
    since, until = used.created_at, used.created_at + TRANSACTION
    waiting = Notification.objects.filter(subject=used.ue_id, kind="uplink", created_at__range=(since, until))
    moved = DeliveredUplink.objects.filter(subject=used.ue_id, ended_at__gte=since).select_related("receiver")
    pages = {row: page_url(Notification, row.pk) for row in waiting.order_by("pk")[:NEARBY]}
    for each in moved.order_by("pk")[:NEARBY]:
        pages[delivered.as_notification(each)] = page_url(DeliveredUplink, each.pk)
    lost = LostUplink.objects.filter(notification_id__in=[row.pk for row in pages])
    names = dict(lost.values_list("notification_id", "msg_id"))

    def is_its(row: Notification) -> bool:
        name = row.msg_id or names.get(row.pk)
        return since <= row.created_at <= until and (name == used.msg_id if name else _has_content(row, used))

    found = sorted(filter(is_its, pages), key=lambda row: row.pk)
    # Of twins in one batch, each subscriber's is the one that still has the msgId, or else the first.
    batch = [row for row in found if row.nonce == found[0].nonce]
    batch.sort(key=lambda row: not (row.msg_id or row.pk in names))
    own = {row.resource_id: row for row in reversed(batch)}
    return [(row, pages[row]) for row in list(own.values())[:LISTED]]


def _has_content(row: Notification, used: UplinkId) -> bool:
    body = orjson.loads(row.body or "{}")
    content = body.get("serviceId"), body.get("payload")
    return any(
        uplink_ids.Claim.of(used.ue_id, used.msg_id, *content, geo_ids).content == used.content
        for geo_ids in ([], [body.get("geoId")])
    )


def _unforwarded(used: UplinkId) -> Story:
    events = [
        Event(used.created_at, f"Accepted from {used.ue_id}"),
        Event(None, "No notification of it was found. One that was only relayed to vehicles has none"),
    ]
    return Story(f"Uplink {used.msg_id} from {used.ue_id}", list_url(Notification, q=used.ue_id), events)
