from typing import Any

from django.conf import settings

from apps.core.clients.principals import Principal
from apps.core.devices.services import groups, mentions, results, states
from apps.core.devices.services.results import Conclusion
from apps.core.outbox import subscribers
from apps.core.outbox.services import Notice
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import require_one_of
from apps.vae import owed_results
from apps.vae.frames import frame_of
from apps.vae.pc5_provisioning.models import Pc5Frame, Pc5Provisioning

_KIND = "PC5 result"  # Of its notifications.


def revise(
    principal: Principal, provisioning: Pc5Provisioning, document: dict[str, Any], request: dict[str, Any]
) -> None:
    """TS 23.286 clause 9.15.3.2, without the optional status query: we have nothing to merge with it."""
    require_one_of(document, "ueId", "groupId")
    groups.require_targets(principal, document)
    subscribers.save(provisioning, document)
    frame = frame_of(
        "pc5",
        provisioning,
        serviceId=document["serviceId"],
        plmnList=document.get("plmnList"),
        qos=document.get("appQosReq"),
        radioParameters=settings.VAE_PC5_RADIO.get(document["serviceId"].upper()),
    )
    state = states.publish(Pc5Frame, provisioning, frame, provisioning.target)
    results.expect(state, "provisioning", settings.VAE_HOLD)
    subscribers.send_test(provisioning, request)


def conclude(provisioning: Pc5Provisioning, conclusion: Conclusion) -> list[Notice]:
    """Whatever the result, it stays on offer for the vehicles that come later."""
    if provisioning.end_reason == EndReason.DELETED:
        return []
    body = {"resourceUri": provisioning.uri, "result": conclusion.result.value}
    notice = subscribers.notice(provisioning, _KIND, body, final=bool(provisioning.ended_at))
    return [notice] * len(conclusion.requests)


def close(provisioning: Pc5Provisioning) -> None:
    owed_results.keep_unsent(provisioning, _KIND)


def erase(ue_id: str) -> int:
    return mentions.erase(Pc5Provisioning, ue_id)
