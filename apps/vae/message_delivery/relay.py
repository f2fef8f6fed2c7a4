"""Uplinks of the services in VAE_RELAY also go to the vehicles around."""

import threading
import time
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.core.devices.addresses import address
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries, erasure
from apps.core.geo.circles import Circle
from apps.core.payloads import Denm
from apps.core.runtime.database.locks import lock
from apps.core.sbi import codec
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import expiry_in, granted_expiry, require_room
from apps.vae.message_delivery import denms, uplinks
from apps.vae.message_delivery.models import RelayedMessage, SentDenm
from apps.vae.message_delivery.uplinks import Uplink

HOLD = 2.0  # Seconds, for what is no DENM.
MAX_REMEMBERED = 100_000

Outcome = Problem | dict[str, str] | None

_credits: dict[str, tuple[float, float]] = {}  # By ueId: the messages that it may still send, and since when.
_counting = threading.Lock()


class Sent(NamedTuple):
    uplink: Uplink
    client_id: int


@transaction.atomic
def deliver(batch: Sequence[Sent]) -> list[Outcome]:
    """Like `deliver_uplinks`, in the same commit. It is enough for an uplink to go one of its two ways."""
    lock("relay")  # Several vehicles, on several links, may pass on one DENM.
    refusals: dict[int, Problem] = {}
    drafts: list[Delivery] = []

    def take(place: int) -> bool:
        try:
            drafts.extend(_relay(batch[place]))
        except Problem as problem:
            refusals[place] = problem
        return place not in refusals

    results: list[Any] = uplinks.deliver_uplinks([each.uplink for each in batch], take)
    deliveries.hold(*drafts)
    for place, refusal in refusals.items():
        if not results[place]:
            results[place] = {"warning": refusal.detail}
        elif results[place].status == 404:
            results[place] = refusal
    return results


def _relay(sent: Sent) -> list[Delivery]:
    """Returns what is still to be stored. A refusal comes before any write."""
    uplink = sent.uplink
    if isinstance(reading := denms.read(uplink.payload), Denm):
        _relay_denm(sent, reading)
        return []
    circle = _around_sender(uplink)
    _admit(sent)
    return [_draft(sent, circle.geo_id, expiry_in(HOLD), {})]


def _relay_denm(sent: Sent, denm: Denm) -> None:
    uplink, earlier = sent.uplink, denms.earlier(sent.uplink.service_id, denm)
    version = denm.reference_time, bool(denm.termination)
    if any((each.reference_time, each.terminates) >= version for each in earlier):
        return  # Stations repeat a DENM for as long as it is valid.
    if (until := granted_expiry(denms.end_of(denm))) is None or until <= timezone.now():
        raise Problem(400, "Not relayed: the DENM's validity has ended.", "MANDATORY_IE_INCORRECT")
    before = denms.deliveries_of(earlier)
    circle = denms.circle_of(denm, settings.VAE_RELAY_RADIUS, settings.VAE_RELAY_MAX_RADIUS)
    geo_id = circle.geo_id if circle else before[-1].geo_id if before else _around_sender(uplink).geo_id
    live = [each for each in before if not each.ended_at]
    if not (denm.termination and live):  # Nothing may keep a hazard from ending.
        _require_few_events(uplink, denm)
        _admit(sent)
    if denm.termination:
        denms.terminate(live)
    elif live:  # Those who come later get only the update.
        deliveries.stop(Delivery.objects.filter(pk__in=[each.pk for each in live]))
    frame = {"geoId": geo_id, "expires": codec.write_time(until)}
    deliveries.hold(delivery := _draft(sent, geo_id, until, frame))
    # Kept for as long as an earlier version might still be repeated.
    denms.record(delivery, denm, max((each.expires_at for each in earlier), default=None))
    if earlier:  # An event counts once against its vehicle's limit, and not after its end.
        SentDenm.objects.filter(pk__in=[each.pk for each in earlier]).update(sender="")


def _around_sender(uplink: Uplink) -> Circle:
    if not uplink.position:
        raise Problem(400, "Not relayed: the sender has no fresh position.", "MANDATORY_IE_MISSING")
    return Circle(uplink.position.lat, uplink.position.lon, settings.VAE_RELAY_RADIUS)


def _require_few_events(uplink: Uplink, denm: Denm) -> None:
    own = SentDenm.objects.filter(sender=uplink.ue_id, terminates=False, expires_at__gt=timezone.now())
    others = own.exclude(action=denms.action_of(uplink.service_id, denm))
    if not denm.termination and others.count() >= settings.VAE_RELAY_EVENTS:
        raise _too_many(f"have {settings.VAE_RELAY_EVENTS} valid DENMs at a time (VAE_RELAY_EVENTS)")


def _admit(sent: Sent) -> None:
    """A token bucket for each vehicle, which holds two seconds' worth."""
    rate, ue_id, now = settings.VAE_RELAY_RATE, sent.uplink.ue_id, time.monotonic()
    with _counting:
        credit, since = _credits.pop(ue_id, (2 * rate, now))
        credit = min(2 * rate, credit + (now - since) * rate)
        _credits[ue_id] = credit - (credit >= 1), now
        if len(_credits) > MAX_REMEMBERED:
            del _credits[next(iter(_credits))]
    if credit < 1:
        raise _too_many(f"send {rate} messages a second (VAE_RELAY_RATE)")
    require_room(deliveries.DELIVERIES, sent.client_id, whose="Not relayed: this client")


def _too_many(limit: str) -> Problem:
    return Problem(429, f"Not relayed: a vehicle may {limit}.", "NF_CONGESTION_RISK")


def _draft(sent: Sent, geo_id: str, until: datetime, more: dict[str, str]) -> RelayedMessage:
    uplink = sent.uplink
    return deliveries.draft(
        RelayedMessage,
        None,
        {"type": "downlink", "serviceId": uplink.service_id, "payload": uplink.payload, **more},
        client_id=sent.client_id,
        address=address(geo_id=geo_id),
        geo_id=geo_id,
        service_id=uplink.service_id,
        sender=uplink.ue_id,
        hold_until=until,
        expires_at=until,
    )


def erase_relayed(ue_id: str) -> int:
    """Each tells where it was."""
    own = Delivery.objects.filter(kind=RelayedMessage._meta.label_lower, sender=ue_id)
    return erasure.remove_deliveries(own) + erasure.remove(SentDenm.objects.filter(sender=ue_id))
