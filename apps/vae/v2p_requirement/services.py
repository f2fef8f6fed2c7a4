from typing import Any

from apps.core.clients.principals import Principal
from apps.core.devices.services import groups, states
from apps.core.runtime.database.locks import lock
from apps.core.sbi.models import live
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_identity, require_one_of, save_document
from apps.vae.frames import frame_of
from apps.vae.v2p_requirement.models import ScheduleFrame, V2pProvisioning

MAX_FOR_TARGET = 32  # Each is part of every frame that its devices get.


def revise(
    principal: Principal, provisioning: V2pProvisioning, document: dict[str, Any], request: dict[str, Any]
) -> None:
    """TS 23.286 clause 9.22.3.1. Its state is only a part: `schedules.merge` makes each device's frame."""
    require_one_of(document, "serviceId", "groupId")
    require_identity(principal, document["requestorId"], "/requestorId")
    groups.require_targets(principal, document)
    provisioning.group_id, provisioning.service_id = (
        document.get("groupId", ""),
        document.get("serviceId", ""),
    )
    _require_room(provisioning)
    save_document(provisioning, document)
    passed_on = ("serviceId", "groupId", "paramOverPc5", "trafficPattern")
    given = {name: provisioning.data.get(name) for name in passed_on}
    part = frame_of("schedule", provisioning, qos=document["v2pQosReqs"], **given)
    states.publish(ScheduleFrame, provisioning, part, provisioning.target)


def _require_room(new: V2pProvisioning) -> None:
    lock(f"v2p {new.client_id} {new.target}")
    others = V2pProvisioning.objects.filter(
        live(), client=new.client_id, group_id=new.group_id, service_id=new.service_id
    )
    if others.exclude(pk=new.pk).count() >= MAX_FOR_TARGET:
        detail = f"This client already has the limit of {MAX_FOR_TARGET} provisionings for {new.target}."
        raise Problem(403, detail, "QUOTA_EXCEEDED")
