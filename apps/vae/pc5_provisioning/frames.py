"""`pc5` to a vehicle, and its V1-AE document (TS 24.486 clause 7.3)."""

from typing import Any

from django.utils import timezone

from apps.access.v1ae.documents import XSD, Part
from apps.access.v1ae.services import PROCEDURE, requests
from apps.core.devices.kinds import StateKind
from apps.core.devices.models import FOR_EVER, Device
from apps.core.sbi import codec
from apps.vae.frames import own_elements
from apps.vae.pc5_provisioning import services
from apps.vae.pc5_provisioning.models import Pc5Frame


def _parameters(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    """A withdrawal has expired already, which a vehicle understands without our extension."""
    data: list[Part] = [
        ("expiration-time", codec.write_time(FOR_EVER if frame["active"] else timezone.now()))
    ]
    if "plmnList" in frame:
        data.append(("plmn-list", [("plmn-id", each["mcc"] + each["mnc"]) for each in frame["plmnList"]]))
    if "radioParameters" in frame:
        name = "radio-parameters-content" + "s" * (device.route != XSD)
        data.append(("radio-parameters", [(name, frame["radioParameters"])]))
    data.append(("V2X-service-ids-list", [("V2X-service-id", frame["serviceId"])]))
    children: list[Part] = [("V2X-UE-id", device.ue_id), ("PC5-parameters-configuration-data", data)]
    return PROCEDURE, ("set-PC5-parameters-info", children + own_elements(frame))


PC5 = StateKind(Pc5Frame, requests=requests(_parameters), concluded=services.conclude)
