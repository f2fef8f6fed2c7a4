"""What each request of a vehicle does (TS 24.486 clause 6). Each returns the children of its answer."""

import secrets
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from django.conf import settings
from django.db import transaction

from apps.access.v1ae import documents, serializers, services
from apps.access.v1ae.documents import Element, Part
from apps.core.clients.principals import Principal
from apps.core.devices.models import Device
from apps.core.devices.services import owners, registry
from apps.core.geo.services import named_services, whereabouts_of
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_service
from apps.vae.dynamic_group import services as dynamic_group
from apps.vae.message_delivery import services as message_delivery
from apps.vae.service_continuity import services as service_continuity

ASKED_SERVICES = 16
SUCCESS: Part = ("result", "success")


class Request(NamedTuple):
    principal: Principal
    dialect: str
    element: Element

    def read(self, data_type: type[serializers.FromVehicle], *repeated: str) -> dict:
        data = data_type.read(self.element.values(*repeated))
        owners.require(self.principal, data["v2x-ue-id"], "/v2x-ue-id")
        return data


def failure(reason: str) -> list[Part]:
    return [("result", "failure"), ("x:reason", reason)]


def _registered(ue_id: str) -> Device:
    """Locked, so that a vehicle's requests do not overwrite each other."""
    device = Device.objects.select_for_update().filter(ue_id=ue_id, route__in=services.ROUTES).first()
    if device is None:
        raise Problem(404, f"{ue_id} is not registered over V1-AE.")
    return device


@transaction.atomic
def registration(request: Request) -> list[Part]:
    """Clause 6.2. Services add up, since de-registration takes them away one by one."""
    data = request.read(serializers.Registration, "v2x-service-id")
    principal, ue_id, wanted = request.principal, data["v2x-ue-id"], data["v2x-service-id"]
    accepted = [service_id for service_id in wanted if principal.may_use(service_id)]
    if not accepted:
        return failure("This client may use none of these V2X services.")
    if problem := owners.claim([owners.Claim(principal, ue_id, "/v2x-ue-id")])[0]:
        raise problem
    earlier = Device.objects.select_for_update().filter(
        ue_id=ue_id, route__in=services.ROUTES, client=principal.client_id
    )
    service_ids = list(
        dict.fromkeys([*(held for device in earlier for held in device.service_ids), *accepted])
    )
    if len(service_ids) > registry.MAX_SERVICES:
        return failure(f"A vehicle may register at most {registry.MAX_SERVICES} V2X services.")
    route = {
        "route": request.dialect,
        "route_uri": data["reception-uri"],
        "token_checksum": principal.token_checksum,
    }
    registry.register(
        [registry.Registration(ue_id, secrets.token_hex(8), principal.client_id, service_ids, **route)], ""
    )
    return [SUCCESS, *(("V2X-service-id", service_id) for service_id in accepted if accepted != wanted)]


@transaction.atomic
def de_registration(request: Request) -> list[Part]:
    """Clause 6.3. With no service named, all of them go."""
    data = request.read(serializers.DeRegistration, "v2x-service-id")
    device = _registered(data["v2x-ue-id"])
    dropped = data.get("v2x-service-id", device.service_ids)
    registry.keep_services(
        device, [service_id for service_id in device.service_ids if service_id not in dropped]
    )
    return [SUCCESS]


def location_tracking(request: Request) -> list[Part]:
    """Clause 6.4."""
    data = request.read(serializers.LocationTracking)
    operation, geo_id = data["operation"], data["geo-id"]
    with transaction.atomic():
        device = _registered(data["v2x-ue-id"])
        geo_ids = (
            registry.with_area(device.geo_ids, geo_id)
            if operation == "subscribe"
            else {*device.geo_ids} - {geo_id}
        )
        registry.follow(device, geo_ids)
    return [SUCCESS, ("operation", operation)]


@transaction.atomic
def message(request: Request) -> list[Part]:
    """Clause 6.5.1.4, with the report of clause 6.5.2.3."""
    if request.element.all("result") and not request.element.all("payload"):
        raise problems.malformed("Send a reception report to the message-reception-uri of its message.")
    data = request.read(serializers.Uplink, "payload", "geo-id")
    ue_id, service_id = data["v2x-ue-id"], data["v2x-service-id"]
    require_service(request.principal, service_id, "/v2x-service-id")
    place = whereabouts_of(
        *Device.objects.filter(ue_id=ue_id).values_list("lat", "lon", "geo_ids").first() or ()
    )
    problem, *_ = message_delivery.deliver_uplinks(
        [
            message_delivery.Uplink(ue_id, service_id, payload, place, data.get("geo-id", ()))
            for payload in data["payload"]
        ]
    )
    answer = failure(problem.detail) if problem else [SUCCESS]
    if "message-reception-uri" in data and data.get("message-reception-ind", "0").lower() not in (
        "false",
        "0",
    ):
        report = documents.write(request.dialect, ("message-info", answer))
        services.report_uplink(request.principal, ue_id, data["message-reception-uri"], report)
    return answer


def service_discovery(request: Request) -> list[Part]:
    """Clause 6.6: the services that an application server has subscribed to, or that an area names."""
    request.read(serializers.FromVehicle)
    offered = sorted(
        filter(request.principal.may_use, message_delivery.subscribed_services() | named_services())
    )
    if not offered:
        return failure("No V2X service is offered to this client.")
    services_here: list[Part] = [("V2X-service-id", service_id) for service_id in offered]
    address = ("V2X-AS-address", settings.VAE_API_ROOT + services.PATH)
    return [SUCCESS, ("service-discovery-data", [("V2X-service-map", [*services_here, address])])]


def local_service(request: Request) -> list[Part]:
    """Clause 6.7. The request names no service, so the vehicle's registered ones are asked for, in order."""
    data = request.read(serializers.InArea)
    with transaction.atomic():
        service_ids = _registered(data["v2x-ue-id"]).service_ids[:ASKED_SERVICES]
    reason = ""
    for question in [service_continuity.discover(data["geo-id"], service_id) for service_id in service_ids]:
        if isinstance(verdict := question.result(), str):
            return [SUCCESS, ("local-service-info-content", [("V2X-AS-address", verdict + services.PATH)])]
        reason = reason or verdict.detail
    return failure(reason)


def id_list(request: Request) -> list[Part]:
    """Clause 6.8.2. It names no sender: the token must allow the leader, or each vehicle in the list."""
    members = [member.values() for member in request.element.all("group-member-id")]
    data = serializers.IdList.read(
        request.element.values() | ({"group-member-id": members} if members else {})
    )
    steps = [(member["v2x-ue-id"], member["group-scope"] == "joined") for member in data["group-member-id"]]
    speaks_for = cache(partial(owners.may_use, request.principal))
    dynamic_group.change_members(data["dynamic-group-id"], steps, speaks_for)
    return [SUCCESS]


PROCEDURES: dict[str, Callable[[Request], list[Part]]] = {
    "registration-info": registration,
    "de-registration-info": de_registration,
    "location-tracking-info": location_tracking,
    "message-info": message,
    "service-discovery-info": service_discovery,
    "local-service-info": local_service,
    "id-list-notification": id_list,
}
