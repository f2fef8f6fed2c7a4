"""What each request of a vehicle does (TS 24.486 clause 6). Each returns the children of its answer."""

import secrets
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from django.db import transaction

from apps.access.v1ae import serializers, services
from apps.access.v1ae.documents import Element, Part
from apps.core.clients.principals import Principal
from apps.core.devices.models import Device
from apps.core.devices.services import owners, positions, registry
from apps.core.runtime import declarations
from apps.core.sbi.problems import Problem

SUCCESS: Part = ("result", "success")
# The XSD has no answer to these, so ours is an extension.
_ANSWERED_BY_EXTENSION = ("position-info", "id-list-notification")


class Request(NamedTuple):
    principal: Principal
    dialect: str
    element: Element

    def read(self, data_type: type[serializers.FromVehicle], *repeated: str) -> dict:
        data = data_type.read(serializers.values_for(data_type, self.element, *repeated))
        owners.require(self.principal, data["v2x-ue-id"], "/v2x-ue-id")
        return data


def failure(reason: str) -> list[Part]:
    return [("result", "failure"), ("x:reason", reason)]


def registered(ue_id: str) -> Device:
    """Locked, so that a vehicle's requests do not overwrite each other."""
    device = Device.objects.select_for_update().filter(ue_id=ue_id, route__in=services.ROUTES).first()
    if device is None:
        raise Problem(404, f"{ue_id} is not registered over V1-AE.")
    return device


@transaction.atomic
def registration(request: Request) -> list[Part]:
    """Clause 6.2. Services add up, since de-registration takes them away one by one."""
    data = request.read(serializers.Registration, "v2x-service-id", "accepts")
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
        "accepts": data.get("accepts", []),
    }
    registry.register(
        [registry.Registration(ue_id, secrets.token_hex(8), principal.client_id, service_ids, **route)], ""
    )
    return [SUCCESS, *(("V2X-service-id", service_id) for service_id in accepted if accepted != wanted)]


@transaction.atomic
def de_registration(request: Request) -> list[Part]:
    """Clause 6.3. With no service named, all of them go."""
    data = request.read(serializers.DeRegistration, "v2x-service-id")
    device = registered(data["v2x-ue-id"])
    dropped = data.get("v2x-service-id", device.service_ids)
    registry.keep_services(
        device, [service_id for service_id in device.service_ids if service_id not in dropped]
    )
    return [SUCCESS]


def location_tracking(request: Request) -> list[Part]:
    """Clause 6.4, for one area or several (clause 8.3)."""
    data = request.read(serializers.LocationTracking, "geo-id")
    operation, named = data["operation"], data["geo-id"]
    with transaction.atomic():
        device = registered(data["v2x-ue-id"])
        held = frozenset(device.geo_ids)
        registry.follow(
            device, reduce(registry.with_area, named, held) if operation == "subscribe" else held - {*named}
        )
    return [SUCCESS, ("operation", operation)]


@transaction.atomic
def position(request: Request) -> list[Part]:
    """Our extension. The standard has no coordinates, and so no way into an area that has no name."""
    data = request.read(serializers.PositionInfo)
    if told := positions.reported(
        registered(data["v2x-ue-id"]).ue_id, "", data["latitude"], data["longitude"]
    ):
        registry.move_routed(told)
    return [SUCCESS]


def by_element() -> dict[str, Callable[[Request], list[Part]]]:
    """Those above, and then those that APIs declare."""
    declared = declarations.keyed("v1ae")
    return {name: work for name, work in declared.items() if work.__module__ == __name__} | declared


def answer(request: Request, work: Callable[[Request], list[Part]], alone: bool) -> Part:
    """Runs one procedure of a document, and gives the element that answers it.

    A procedure that fails is a 200 that says so. Among several, so is one that is refused:
    an error status would hide that the others have taken effect.
    """
    name = request.element.name
    try:
        children = work(request)
    except Problem as problem:
        if alone and problem.status != 404:
            raise
        children = failure(problem.detail)
        if name == "location-tracking-info":  # Clause 6.4.2
            children += [("operation", each.text.lower()) for each in request.element.all("operation")[:1]]
    return f"x:{name}" if name in _ANSWERED_BY_EXTENSION else name, children
