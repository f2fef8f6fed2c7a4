"""`v2v` to a vehicle, and its V1-AE document (TS 24.486 clause 6.12)."""

from typing import Any

from django.conf import settings

from apps.access.v1ae.documents import Part
from apps.access.v1ae.services import PROCEDURE, requests
from apps.core.devices.kinds import StateKind
from apps.core.devices.models import Device
from apps.vae.frames import own_elements
from apps.vae.v2v_config.models import V2vFrame

NAMES = {"groupId": "V2X-group-id", "serviceId": "V2X-service-id"}
ELEMENT = "v2x-groupcast-broadcast-configuration-info"  # The prose's name has a slash, which XML forbids.


def _configuration(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    children: list[Part] = [("V2X-server-id", settings.VAE_SERVER_ID)]
    children += [(element, frame[name]) for name, element in NAMES.items() if name in frame]
    children.append(("PC5-provisioning-policies", settings.VAE_V2V_POLICIES))
    if frame["relayUeIds"] and frame["active"]:
        children.append(("relay-V2X-UE-id-list", [("V2X-UE-id", each) for each in frame["relayUeIds"]]))
    return PROCEDURE, (ELEMENT, children + own_elements(frame))


V2V = StateKind(V2vFrame, requests=requests(_configuration))
