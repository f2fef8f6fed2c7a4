"""Uplinks of the services in VAE_RELAY also go to the vehicles around.

A DENM becomes a held delivery. Anything else is an awareness message, which is passed on and not stored.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.access.link.awareness.messages import Message
from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries, erasure
from apps.core.geo.circles import Circle
from apps.core.outbox.models import Priority
from apps.core.outbox.services import Notice
from apps.core.payloads import Denm
from apps.core.runtime.database.locks import lock
from apps.core.runtime.monitoring import metrics
from apps.core.runtime.token_buckets import TokenBuckets
from apps.core.sbi import codec
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import granted_expiry, require_room
from apps.vae.message_delivery import denms, uplinks
from apps.vae.message_delivery.models import RelayedMessage, SentDenm
from apps.vae.message_delivery.uplinks import Uplink
from apps.vae.message_delivery.versions import Version

Outcome = Problem | dict[str, str] | None

_rates = TokenBuckets(seconds=2)  # For each vehicle, one for its DENMs and one for all else.


class Sent(NamedTuple):
    uplink: Uplink
    client_id: int


@transaction.atomic
def deliver(batch: Sequence[Sent], matches: list[list[Notice]] | None = None) -> list[Outcome]:
    """Relays uplinks, and stores them like `deliver_uplinks`. It is enough for one to go either way."""
    readings = [denms.read(each.uplink.payload) for each in batch]
    if any(isinstance(reading, Denm) for reading in readings):
        lock("relay")  # Several vehicles, on several links, may pass on one DENM.
    refusals: dict[int, Problem] = {}

    def take(place: int) -> bool:
        try:
            if isinstance(reading := readings[place], Denm):
                _relay_denm(batch[place], reading)
            else:
                transaction.on_commit(awareness_message(batch[place].uplink).announce)
        except Problem as problem:
            refusals[place] = problem
        return place not in refusals

    results = uplinks.deliver_uplinks([each.uplink for each in batch], take, matches)
    return [outcome(result, refusals.get(place)) for place, result in enumerate(results)]


def outcome(stored: Problem | None, refusal: Problem | None) -> Outcome:
    """Makes one answer of the result of storing an uplink and the reason why it was not relayed."""
    if refusal and not stored:
        return {"warning": refusal.detail}
    return refusal if refusal and stored and stored.status == 404 else stored


def awareness_message(uplink: Uplink, key: str = "", content: str = "") -> Message:
    """Makes the message for the vehicles around, or raises the reason why there is none."""
    circle = _around_sender(uplink)
    _admit(uplink, "other messages")
    return Message.new(RelayedMessage._meta.label_lower, uplink.ue_id, circle, _frame(uplink), key, content)


def _relay_denm(sent: Sent, denm: Denm) -> None:
    """A refusal comes before any write."""
    uplink, version = sent.uplink, Version(sent.uplink.service_id, denm)
    if version.is_outdated or version.repeats:
        return  # Stations repeat a DENM for as long as it is valid.
    if (until := granted_expiry(denms.end_of(denm))) is None or until <= timezone.now():
        raise Problem(400, "Not relayed: the DENM's validity has ended.", "MANDATORY_IE_INCORRECT")
    circle = version.circle(settings.VAE_RELAY_RADIUS, settings.VAE_RELAY_MAX_RADIUS)
    geo_id = (circle or _around_sender(uplink)).geo_id
    is_live = any(not each.ended_at for each in version.replaced)
    if not (denm.termination and is_live):  # Nothing may keep a hazard from ending.
        _require_few_events(uplink, denm)
        _admit(uplink, "DENMs")
        require_room(deliveries.DELIVERIES, sent.client_id, whose="Not relayed: this client")
    version.hold(_draft(sent, geo_id, until, {"geoId": geo_id, "expires": codec.write_time(until)}))


def _around_sender(uplink: Uplink) -> Circle:
    if not uplink.position:
        raise Problem(400, "Not relayed: the sender has no fresh position.", "MANDATORY_IE_MISSING")
    return Circle(uplink.position.lat, uplink.position.lon, settings.VAE_RELAY_RADIUS)


def _require_few_events(uplink: Uplink, denm: Denm) -> None:
    own = SentDenm.objects.filter(sender=uplink.ue_id, terminates=False, expires_at__gt=timezone.now())
    others = own.exclude(action=denms.action_of(uplink.service_id, denm))
    if not denm.termination and others.count() >= settings.VAE_RELAY_EVENTS:
        raise _too_many(f"have {settings.VAE_RELAY_EVENTS} valid DENMs at a time (VAE_RELAY_EVENTS)")


def _admit(uplink: Uplink, what: str) -> None:
    if not _rates.take((uplink.ue_id, what), rate := settings.VAE_RELAY_RATE):
        raise _too_many(f"send {rate} {what} a second (VAE_RELAY_RATE)")


def _too_many(limit: str) -> Problem:
    metrics.count(metrics.REFUSED, "relay limit")
    return Problem(429, f"Not relayed: a vehicle may {limit}.", "NF_CONGESTION_RISK")


def _frame(uplink: Uplink) -> dict[str, Any]:
    return {"type": "downlink", "serviceId": uplink.service_id, "payload": uplink.payload}


def _draft(sent: Sent, geo_id: str, until: datetime, more: dict[str, str]) -> RelayedMessage:
    uplink = sent.uplink
    return deliveries.draft(
        RelayedMessage,
        None,
        _frame(uplink) | more,
        client_id=sent.client_id,
        address=address(geo_id=geo_id),
        geo_id=geo_id,
        service_id=uplink.service_id,
        sender=uplink.ue_id,
        priority=Priority.HIGH.value,
        hold_until=until,
        expires_at=until,
    )


def erase_relayed(ue_id: str) -> int:
    """Each tells where it was."""
    own = Delivery.objects.filter(kind=RelayedMessage._meta.label_lower, sender=ue_id)
    return erasure.remove_deliveries(own) + erasure.remove(SentDenm.objects.filter(sender=ue_id))
