"""Brings a DENM's cancellation or negation to the vehicles that got the event, and that its own area misses.

Each gets a copy in its own name, which is held for as long as the version that it got would have lasted.
"""

import hashlib
from collections.abc import Collection
from datetime import datetime, timedelta
from uuid import UUID

from django.conf import settings
from django.utils import timezone

from apps.core.devices import addresses
from apps.core.devices.models import Delivery, Device, Receipt, Unanswered
from apps.core.devices.services import deliveries
from apps.core.geo import circles
from apps.core.payloads import Denm
from apps.core.runtime.database.locks import locked
from apps.core.sbi import codec
from apps.vae.message_delivery import denms
from apps.vae.message_delivery.models import RelayedMessage

PATIENCE = timedelta(seconds=6)  # By then a link has recorded a frame that it sent, even an unanswered one.


def of(delivery_id: int) -> list[Delivery]:
    """Lists the deliveries that have terminated this one's event, if it is a DENM."""
    if not (services := settings.VAE_READ_PAYLOADS | settings.VAE_RELAY):
        return []
    ended = Delivery.objects.filter(pk=delivery_id, service_id__in=services).first()
    if not ended or not isinstance(denm := denms.read(ended.content["payload"]), Denm) or denm.termination:
        return []
    return list(Delivery.objects.filter(pk__in=denms.terminations_of(ended, denm)).order_by("pk"))


def tell(terminations: list[Delivery], ue_ids: Collection[str], until: datetime) -> bool:
    """Holds a copy for each vehicle that needs one. Returns false if it is too early to tell for some."""
    first = terminations[0]
    reached = {first.sender}
    for model in (Unanswered, Receipt):
        reached.update(
            model.objects.filter(delivery__in=terminations, ue_id__in=ue_ids).values_list("ue_id", flat=True)
        )
    awaited = {
        each.address for each in terminations if each.held and each.hold_until >= until and not each.geo_id
    }
    missed = {ue_id for ue_id in ue_ids if ue_id not in reached and addresses.address(ue_id) not in awaited}
    devices = list(
        Device.objects.filter(ue_id__in=missed).exclude(client=None).only("client", "ue_id", "lat", "lon")
    )
    is_late = first.created_at < timezone.now() - PATIENCE
    due = [device for device in devices if is_late or all(_has_left(device, each) for each in terminations)]
    if copies := {each.uid: each for each in (_copy(first, device, until) for device in due)}:
        with locked("withdraw"):
            for uid in Delivery.objects.filter(uid__in=list(copies)).values_list("uid", flat=True):
                del copies[uid]
            deliveries.hold(*copies.values())
    return len(due) == len(devices)


def _has_left(device: Device, termination: Delivery) -> bool:
    circle = circles.named(termination.geo_id)
    if not circle or device.lat is None or device.lon is None:
        return False
    return not circle.holds(device.lat, device.lon)


def _copy(termination: Delivery, device: Device, until: datetime) -> Delivery:
    """Like a `withdraw`, it is its vehicle's client's, and its id is the same however often it is made."""
    name = f"termination {termination.pk} {device.ue_id}".encode()
    until = max(until, termination.expires_at or until)
    frame = {key: termination.content[key] for key in ("type", "serviceId", "payload")}
    return deliveries.draft(
        RelayedMessage,
        None,
        frame | {"expires": codec.write_time(until)},
        uid=UUID(bytes=hashlib.blake2b(name, digest_size=16).digest()),
        client_id=device.client_id,
        address=addresses.address(device.ue_id),
        service_id=termination.service_id,
        sender=termination.sender,
        priority=termination.priority,
        hold_until=until,
        expires_at=until,
    )
