"""Dynamic groups on V1-AE (TS 24.486 clause 6.8)."""

from functools import cache, partial
from typing import Any

from apps.access.v1ae import services as bearer
from apps.access.v1ae.documents import XSD, Part
from apps.access.v1ae.procedures import SUCCESS, Request
from apps.access.v1ae.serializers import FromVehicle, Word, values_for
from apps.core.devices.models import Device
from apps.core.devices.services import owners
from apps.core.sbi import fields
from apps.core.sbi.serializers import HyphenatedType
from apps.vae.dynamic_group import services

MAPPING, GROUP = "v1ae mapping", "v1ae group"
MAPPING_STYLE, GROUP_STYLE = bearer.style("PUT"), bearer.style()


class GroupMember(FromVehicle):
    group_scope = Word("joined", "left", required=True)


class IdList(HyphenatedType):
    dynamic_group_id = fields.Identifier(required=True)
    group_member_id = fields.Array(GroupMember(), 256, required=True)


def id_list(request: Request) -> list[Part]:
    """Clause 6.8.2. It names no sender: the token must allow the leader, or each vehicle in the list."""
    members = [values_for(GroupMember, member) for member in request.element.all("group-member-id")]
    data = IdList.read(
        values_for(IdList, request.element, "group-member-id")
        | ({"group-member-id": members} if members else {})
    )
    steps = [(member["v2x-ue-id"], member["group-scope"] == "joined") for member in data["group-member-id"]]
    speaks_for = cache(partial(owners.may_use, request.principal))
    services.change_members(data["dynamic-group-id"], steps, speaks_for)
    return [SUCCESS]


def announcement(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    names = [("group-definition", frame["definition"]), ("group-leader-id", frame["leaderId"])]
    if device.route == XSD:
        names.reverse()
    info: Part = ("dynamic-group-info", [("dynamic-group-id", frame["groupId"]), *names])
    if frame["active"] and frame["leaderId"] == device.ue_id:  # Clause 6.8.1
        return MAPPING, ("layer2-group-id-mapping", [info, ("prose-layer2-group-id", frame["layer2GroupId"])])
    # Clause 6.8.4. The standard has no way to say that a group has ended.
    more = [("x:layer2-group-id", frame["layer2GroupId"]), ("x:active", str(frame["active"]).lower())]
    return GROUP, ("dynamic-group-info-update-indication", [info, *more])
