"""`uplink` from a vehicle; `downlink`, `withdraw` and `undelivered` to it."""

from django.conf import settings

from apps.access.link.handlers import Frame, replier
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.access.v1ae.services import requests
from apps.core.devices.kinds import DeliveryKind
from apps.core.sbi import areas, fields
from apps.core.sbi.serializers import DataType
from apps.core.sbi.services import require_service
from apps.vae.message_delivery import relay, services, uplinks, v1ae
from apps.vae.message_delivery.models import (
    DownlinkMessageDelivery,
    RelayedMessage,
    UndeliveredUplink,
    Withdrawal,
)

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
    """It has a batch of its own, so that one commit stores the uplinks of many vehicles."""
    data = Uplink.read(frame)
    require_service(session.principal, data["serviceId"])
    named = (data["geoId"],) if "geoId" in data else ()
    if told := uplinks.position_in(session.ue_id, session.connection, data["serviceId"], data["payload"]):
        hub.move(session, told)
    place, position = hub.origin(session)
    sent = uplinks.Uplink(
        session.ue_id, data["serviceId"], data["payload"], place, named, data.get("msgId", ""), position
    )
    if sent.service_id in settings.VAE_RELAY:
        hub.batches.add(
            relay.deliver, relay.Sent(sent, session.principal.client_id), replier(session, frame), session
        )
    else:
        hub.batches.add(uplinks.deliver_uplinks, sent, replier(session, frame), session)
