"""V2X messages and service discovery on V1-AE (TS 24.486 clauses 6.5 and 6.6)."""

from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.access.v1ae import documents, serializers
from apps.access.v1ae import services as bearer
from apps.access.v1ae.documents import MEDIA_TYPE, Part
from apps.access.v1ae.procedures import SUCCESS, Request, failure
from apps.access.v1ae.serializers import FromVehicle
from apps.core.clients.principals import Principal
from apps.core.devices.models import Device
from apps.core.devices.services import erasure, positions, registry
from apps.core.devices.services.positions import Position
from apps.core.devices.services.registry import MAX_SUBSCRIBED_AREAS
from apps.core.geo.services import named_services, whereabouts_of
from apps.core.outbox.fields import OutboundUri
from apps.core.outbox.models import Notification
from apps.core.outbox.outcomes import Style
from apps.core.outbox.services import NOTIFICATIONS, Notice, notify, remove
from apps.core.payloads import Denm
from apps.core.sbi import areas, fields, problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_room, require_service
from apps.vae.message_delivery import relay, services, uplinks

MAX_PAYLOADS = 64
REPORT = "v1ae report"
DOWNLINK_STYLE = bearer.style()
REPORT_STYLE = Style("POST", MEDIA_TYPE, refusals=())


class Payload(fields.Payload):
    def to_internal_value(self, data: Any) -> str:
        return super().to_internal_value("".join(data.split()))  # XML tools wrap base64 into lines.


class Uplink(FromVehicle):
    payload = fields.Array(Payload(), MAX_PAYLOADS, required=True)
    v2x_service_id = fields.Identifier(required=True)
    geo_id = fields.Array(areas.GeoId(), MAX_SUBSCRIBED_AREAS)
    message_reception_ind = fields.String()
    message_reception_uri = OutboundUri()


@transaction.atomic
def message(request: Request) -> list[Part]:
    """Clause 6.5.1.4, with the report of clause 6.5.2.3."""
    if request.element.all("result") and not request.element.all("payload"):
        raise problems.malformed("Send a reception report to the message-reception-uri of its message.")
    data = request.read(Uplink, "payload", "geo-id")
    ue_id, service_id = data["v2x-ue-id"], data["v2x-service-id"]
    require_service(request.principal, service_id, "/v2x-service-id")
    position = _placed(ue_id, service_id, data["payload"]) or positions.fresh(ue_id)
    subscribed = Device.objects.filter(ue_id=ue_id).values_list("geo_ids", flat=True).first() or ()
    place = whereabouts_of(position.lat if position else None, position.lon if position else None, subscribed)
    sent = [
        uplinks.Uplink(
            ue_id,
            service_id,
            payload,
            place,
            data.get("geo-id", ()),
            position=position,
            is_warning=isinstance(uplinks.read(service_id, payload), Denm),
        )
        for payload in data["payload"]
    ]
    if service_id in settings.VAE_RELAY:
        outcomes: list[Any] = relay.deliver([relay.Sent(each, request.principal.client_id) for each in sent])
    else:
        outcomes = uplinks.deliver_uplinks(sent)
    problem = next((each for each in outcomes if isinstance(each, Problem)), None)
    answer = failure(problem.detail) if problem else [SUCCESS]
    if "message-reception-uri" in data and data.get("message-reception-ind", "0").lower() not in (
        "false",
        "0",
    ):
        report = documents.write(request.dialect, ("message-info", answer))
        report_uplink(request.principal, ue_id, data["message-reception-uri"], report)
    return answer


def _placed(ue_id: str, service_id: str, payloads: list[str]) -> Position | None:
    """By the last payload that says where it is. Only a registered vehicle's position is kept."""
    told = (uplinks.position_in(ue_id, "", service_id, payload) for payload in reversed(payloads))
    if position := next(filter(None, told), None):
        registry.move_routed(position)
    return position


def service_discovery(request: Request) -> list[Part]:
    """Clause 6.6: the services that an application server has subscribed to, an area names, or we relay."""
    request.read(serializers.FromVehicle)
    offered = sorted(
        filter(
            request.principal.may_use, services.subscribed_services() | named_services() | settings.VAE_RELAY
        )
    )
    if not offered:
        return failure("No V2X service is offered to this client.")
    services_here: list[Part] = [("V2X-service-id", service_id) for service_id in offered]
    address = ("V2X-AS-address", settings.VAE_API_ROOT + bearer.PATH)
    return [SUCCESS, ("service-discovery-data", [("V2X-service-map", [*services_here, address])])]


def report_uplink(principal: Principal, ue_id: str, uri: str, document: str) -> None:
    require_room(NOTIFICATIONS, principal.client_id)
    expires_at = timezone.now() + timedelta(seconds=settings.VAE_UPLINK_LIFETIME)
    notify(
        Notice(principal.client_id, uri, REPORT, document, expires_at, subject=_reports_to(ue_id), final=True)
    )


def _reports_to(ue_id: str) -> str:
    return f"report to {ue_id}"


def erase_reports(ue_id: str) -> int:
    reports = Notification.objects.filter(subject=_reports_to(ue_id), kind=REPORT)
    receivers = list(reports.values_list("receiver", flat=True).distinct())
    return remove(reports) + erasure.remove_unused_receivers(receivers)


def downlink(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    """Clauses 6.5.2.4 and 6.5.2.5."""
    children: list[Part] = [
        ("V2X-group-id", frame["groupId"]) if "groupId" in frame else ("V2X-UE-id", device.ue_id),
        ("payload", frame["payload"]),
        ("V2X-service-id", frame["serviceId"]),
        *([("geo-id", frame["geoId"])] if "geoId" in frame else []),
        ("message-reception-ind", "true"),
        ("message-reception-uri", bearer.report_uri(device.ue_id, delivery_id)),
    ]
    return bearer.DOWNLINK, ("message-info", children)
