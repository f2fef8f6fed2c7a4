"""`uplink` from a vehicle; `downlink`, `withdraw` and `undelivered` to it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from django.conf import settings

from apps.access.link.handlers import Frame, replier
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.v1ae.services import requests
from apps.core.devices.kinds import DeliveryKind
from apps.core.payloads import Denm
from apps.core.sbi import areas, fields
from apps.core.sbi.problems import Problem
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import require_service
from apps.vae.message_delivery import batching, relay, services, uplink_ids, uplinks, v1ae
from apps.vae.message_delivery.models import (
    DownlinkMessageDelivery,
    RelayedMessage,
    UndeliveredUplink,
    Withdrawal,
)

PLACED_FOR = 0.25  # Seconds. Under overload, a vehicle's CAMs place it no more often than this.

DOWNLINK = DeliveryKind(
    DownlinkMessageDelivery,
    requests=requests(v1ae.downlink),
    report=services.reception_reports,
    needs_accepts=False,
)
UNDELIVERED = DeliveryKind(UndeliveredUplink)
RELAYED = DeliveryKind(RelayedMessage, requests=requests(v1ae.downlink), needs_accepts=False)
WITHDRAW = DeliveryKind(Withdrawal)


class Uplink(DataType):
    serviceId = fields.Identifier(required=True)
    payload = fields.Payload(required=True)
    msgId = fields.Identifier()
    geoId = areas.GeoId()


def uplink(hub: Hub, session: Session, frame: Frame) -> None:
    """Places the sender, relays an awareness message at once, and queues the uplink for its subscribers."""
    data = Uplink.read(frame)
    service_id, payload = data["serviceId"], data["payload"]
    require_service(session.principal, service_id)
    named = (data["geoId"],) if "geoId" in data else ()
    reading = uplinks.read(service_id, payload)
    is_warning = isinstance(reading, Denm)
    if not is_warning and _is_worth_nothing(hub, session, service_id):
        return hub.fair_queue.refuse(batching.forward, replier(session, frame), session)
    if told := uplinks.position_from(reading, session.ue_id, session.connection, service_id):
        hub.move(session, told)
    place, position = hub.origin(session)
    sent = uplinks.Uplink(
        session.ue_id, service_id, payload, place, named, data.get("msgId", ""), position, is_warning
    )
    operation, done = batching.forward, replier(session, frame)
    if (
        reading is None
        and uplinks.note_unreadable(service_id)
        and service_id not in session.unreadable
        and "id" in frame
    ):
        done = partial(_reply_to_unreadable, done, session, service_id)
    if service_id in settings.VAE_RELAY and is_warning:
        operation = batching.forward_and_relay
    elif service_id in settings.VAE_RELAY:
        refusal = _relay_awareness(hub, sent)
        sent, done = sent._replace(was_relayed=not refusal), partial(_reply_to_relayed, done, refusal)
    item = relay.Sent(sent, session.principal.client_id)
    return hub.fair_queue.add(operation, item, done, session, len(payload), urgent=is_warning)


def _is_worth_nothing(hub: Hub, session: Session, service_id: str) -> bool:
    """Tells whether an uplink can be neither stored nor relayed, and would hardly move its sender."""
    if service_id in settings.VAE_RELAY or not hub.fair_queue.is_full(batching.forward, session):
        return False
    position = session.position
    return bool(position and position.position_at.timestamp() > time.time() - PLACED_FOR)


def _relay_awareness(hub: Hub, sent: uplinks.Uplink) -> Problem | None:
    """Sends it to the vehicles around, unless it is a repeat. Returns the reason if it may not go."""
    key = content = ""
    if sent.msg_id:
        key, content, *_ = uplinks.claim_of(sent)
        if earlier := hub.relay.content_of(key):
            if earlier != content:
                raise uplink_ids.reused()
            return None
    try:
        hub.relay.publish(relay.awareness_message(sent, key, content))
    except Problem as refusal:
        return refusal
    return None


def _reply_to_relayed(reply: Callable[[Any], None], refusal: Problem | None, stored: Problem | None) -> None:
    reply(relay.outcome(stored, refusal))


def _reply_to_unreadable(
    reply: Callable[[Any], None], session: Session, service_id: str, outcome: relay.Outcome
) -> None:
    """Adds a warning to the first `ack` that a connection gets for such a payload of that service."""
    if not isinstance(outcome, Problem) and service_id not in session.unreadable:
        session.unreadable.add(service_id)
        warning = (
            f"/payload is no V2X message that the server can read, though it reads service {service_id}. "
            "It is passed on unread, and does not place its sender. This is said once."
        )
        outcome = {"warning": f"{outcome['warning']} {warning}" if outcome else warning}
    reply(outcome)
