"""`message` and `report`, in both directions."""

from collections.abc import Callable, Iterable
from typing import Any

from apps.access.link.handlers import Frame, answer_with
from apps.access.link.hub import Hub
from apps.access.link.session import Session
from apps.core.clients.principals import Principal
from apps.core.devices.kinds import Connected, DeliveryKind
from apps.core.devices.models import VIA_GATEWAY
from apps.core.devices.services.inbox import Held
from apps.core.sbi import problems
from apps.core.sbi.serializers import DataType
from apps.msgin5g.delivery import letters, services
from apps.msgin5g.delivery.answers import Ack
from apps.msgin5g.delivery.models import MessageDelivery
from apps.msgin5g.delivery.segments import segmented
from apps.msgin5g.delivery.serializers import DeliveryStatusReport, UEMessageDelivery


def in_segments(held: Held, device: Connected) -> Iterable[bytes]:
    return (
        segmented(held.frame, device.segment_size) if len(held.frame) > device.segment_size else (held.frame,)
    )


MESSAGE = DeliveryKind(
    MessageDelivery,
    frames=in_segments,
    requests={VIA_GATEWAY: letters.to_gateway},
    report=services.report_failures,
    needs_accepts=False,
)


def message(hub: Hub, session: Session, frame: Frame) -> None:
    _send(hub, session, frame, UEMessageDelivery, services.deliver_message)


def report(hub: Hub, session: Session, frame: Frame) -> None:
    in_flight = session.outgoing.flights.keys() | session.outgoing.answered

    def deliver(principal: Principal, document: dict[str, Any]) -> Ack:
        answers = services.reported_by_device.send(None, document=document, in_flight=in_flight)
        return Ack() if any(taken for _, taken in answers) else services.deliver_report(principal, document)

    _send(hub, session, frame, DeliveryStatusReport, deliver)


def _send(hub: Hub, session: Session, frame: Frame, data_type: type[DataType], service: Callable) -> None:
    own, principal = {"addrType": "UE", "addr": session.ue_id}, session.principal
    document = data_type.read({"oriAddr": own} | frame)
    if document["oriAddr"] != own:
        raise problems.forbidden("/oriAddr", "must be this connection's ueId")
    answer_with(hub, session, frame, lambda: service(principal, document).attributes())
