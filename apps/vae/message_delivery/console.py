"""Its lines on the dashboard, and its stories in the trace."""

from collections.abc import Iterator
from uuid import UUID

from django.apps import apps
from django.db.models import Count, Q

from apps.console.services import Traffic
from apps.console.trace.search import newest
from apps.console.trace.stories import LISTED, Event, Story, general_story, of_notification
from apps.core.devices import addresses, wording
from apps.core.devices.models import Delivery, Result
from apps.core.devices.services import inbox
from apps.core.outbox.models import WEBHOOK_ID, Notification
from apps.core.runtime.adminkit import page_url
from apps.core.sbi.admin import last_uuid
from apps.vae.message_delivery import delivered
from apps.vae.message_delivery.models import DeliveredUplink, DownlinkMessageDelivery, Withdrawal

UPLINKS = Traffic("uplink", Notification, {"kind": "uplink"})
DOWNLINKS = Traffic(
    "downlink", Delivery, {"kind": DownlinkMessageDelivery._meta.label_lower}, DownlinkMessageDelivery
)


def delivered_uplinks(term: str) -> Iterator[Story]:
    rows = DeliveredUplink.objects.select_related("receiver")
    found = newest(rows.filter(subject=term))
    if match := WEBHOOK_ID.fullmatch(term):
        found += rows.filter(pk=int(match[1]), nonce=match[2])
    if uid := last_uuid(term):
        found += newest(rows.filter(resource=UUID(uid)))
    for uplink in found:
        story = of_notification(delivered.as_notification(uplink), page_url(DeliveredUplink, uplink.pk))
        story.named = str(uplink) == term
        yield story


def of_undelivered(delivery: Delivery, ue_id: str) -> Story:
    frame = delivery.content
    text = f"Its uplink {frame['msgId']} was lost: {frame['problem']['detail']}"
    return general_story(delivery, ue_id, Event(delivery.created_at, text, "bad"))


def of_downlink(delivery: Delivery, ue_id: str) -> Story:
    return general_story(delivery, ue_id, more=_withdrawals(delivery, ue_id))


def of_relayed(delivery: Delivery, ue_id: str) -> Story:
    what = f"Relayed from {delivery.sender}" if delivery.sender else "The end of a DENM that it had got"
    origin = Event(delivery.created_at, f"{what}, for service {delivery.service_id}")
    return general_story(delivery, ue_id, origin, _withdrawals(delivery, ue_id))


def of_withdrawal(withdrawal: Delivery, ue_id: str) -> Story:
    ref, vehicle = withdrawal.content["ref"], addresses.name_of(withdrawal.address)
    origin = Event(withdrawal.created_at, f"{ref} has ended early, after it was sent to {vehicle}")
    for downlink in Delivery.objects.filter(pk=inbox.read_frame_id(ref)[0]):
        url = page_url(apps.get_model(downlink.kind), downlink.pk)
        origin = origin._replace(text=f"{origin.text}. It said: {wording.says(downlink)}", url=url)
    story = general_story(withdrawal, ue_id, origin)
    story.title = f"Withdrawal of {ref} to {vehicle}, d-{withdrawal.pk}"
    return story


def _withdrawals(delivery: Delivery, ue_id: str) -> Iterator[Event]:
    if not (delivery.ended_at or (delivery.resource and delivery.resource.ended_at)):
        return
    if "expires" not in delivery.content:
        if delivery.ended_at and addresses.is_to_many(delivery.address):
            yield Event(None, "It had no duration, so the vehicles that got it are not told of its end")
        return
    # Each expires with its downlink, which is what the index finds them by.
    rows = Withdrawal.objects.filter(
        kind=Withdrawal._meta.label_lower,
        expires_at=delivery.expires_at,
        frame__contains=f'"d-{delivery.pk}"',
    )
    shown = list(
        (rows.filter(address=addresses.address(ue_id)) if ue_id else rows).order_by("result", "pk")[:LISTED]
    )
    for each in shown:
        vehicle, url = addresses.name_of(each.address), page_url(Withdrawal, each.pk)
        if each.result == Result.SUCCESS:
            yield Event(each.settled_at, f"Withdrawal acknowledged by {vehicle}", "good", url)
        elif each.result:
            yield Event(each.settled_at, f"Withdrawal to {vehicle} failed: {each.reason}", "bad", url)
        else:
            yield Event(None, f"Withdrawal waits for {vehicle}", "warning", url)
    if len(shown) == LISTED:
        counts = rows.aggregate(all=Count("pk"), told=Count("pk", filter=Q(result=Result.SUCCESS)))
        yield Event(None, f"{counts['told']:,} of {counts['all']:,} withdrawals are acknowledged")
