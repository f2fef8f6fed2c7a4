"""Level HIGH for another API's resource: at the NRM server or in our queues, as a requirement has it."""

from collections.abc import Mapping

from apps.core.sbi.models import EndReason, Resource
from apps.core.sbi.services import end
from apps.vae.app_requirement import services
from apps.vae.app_requirement.models import ApplicationRequirement, ReservationResult

LEVEL = "HIGH"


def keep(owner: Resource, wanted: Mapping[str, str]) -> set[str]:
    """Takes each vehicle's service, and releases all others. Returns the vehicles that have the level by now.

    The caller has locked the owner. An empty service stands for all of the client's messages.
    A level that was refused, or that the operator has revoked, is not asked for again.
    """
    held = {}
    for each in ApplicationRequirement.objects.filter(owner=owner).exclude(end_reason=EndReason.DELETED):
        if wanted.get(each.ue_id) == each.service_id:
            held[each.ue_id] = each
        elif not end(each, EndReason.DELETED):
            ApplicationRequirement.objects.filter(pk=each.pk).update(owner=None)
    for ue_id in sorted(wanted.keys() - held.keys()):
        data = {"ueId": ue_id, "serviceId": wanted[ue_id], "appRequirement": {"serviceLevel": LEVEL}}
        requirement = ApplicationRequirement.objects.create(
            client_id=owner.client_id,
            owner=owner,
            ue_id=ue_id,
            service_id=wanted[ue_id],
            level=LEVEL,
            data=data | {"notifUri": owner.data["notifUri"]},
        )
        services.look_again(requirement)
    return {
        u for u, each in held.items() if each.result == ReservationResult.SUCCESSFUL and not each.ended_at
    }


def release(owner: Resource) -> None:
    keep(owner, {})
