"""`session` to a vehicle and `hangup` from it, and the V1-AE documents (TS 24.486 clause 6.13.2)."""

from typing import Any

from apps.access.link.handlers import stored
from apps.access.v1ae.documents import Part
from apps.access.v1ae.services import PROCEDURE, requests
from apps.core.devices.kinds import StateKind
from apps.core.devices.models import Device
from apps.vae import qos
from apps.vae.session_service import services
from apps.vae.session_service.models import ServiceSession, SessionFrame
from apps.vae.session_service.serializers import Hangup


def _step(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    session_id: Part = ("session-id", frame["sessionId"])
    if not frame["active"]:
        return PROCEDURE, ("session-oriented-termination-info", [session_id])
    if ServiceSession.objects.filter(pk=frame["sessionId"], established=True).exists():
        return PROCEDURE, (
            "session-oriented-change-info",
            [session_id, *qos.as_element(frame.get("qos", {}))],
        )
    children: list[Part] = [("VAE-client-id", device.ue_id), ("V2X-service-id", frame["serviceId"])]
    return PROCEDURE, (
        "session-oriented-service-info",
        [*children, session_id, ("reporting-configuration", "")],
    )


hangup = stored(Hangup, services.hang_up)
SESSION = StateKind(SessionFrame, requests=requests(_step), concluded=services.conclude)
