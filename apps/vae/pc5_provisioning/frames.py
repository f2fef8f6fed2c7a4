"""`pc5` to a vehicle, and its V1-AE document (TS 24.486 clause 7.3)."""

from typing import Any

from django.conf import settings
from django.utils import timezone

from apps.access.v1ae.documents import XSD, Part
from apps.access.v1ae.services import PROCEDURE, requests
from apps.core.devices.kinds import StateKind
from apps.core.devices.models import FOR_EVER, Device
from apps.core.sbi import codec
from apps.vae.frames import own_elements, polygon_element
from apps.vae.pc5_provisioning import services
from apps.vae.pc5_provisioning.models import Pc5Frame


def _parameters(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    """Writes the parameters: in the standard's block if all that it requires is known, or else as extensions.

    A withdrawal has expired already, so a vehicle that gets the block understands it without `active`.
    """
    plmns = [each["mcc"] + each["mnc"] for each in frame.get("plmnList", ())] or settings.VAE_PC5_PLMNS
    layer2_id = settings.VAE_PC5_LAYER2.get(frame["serviceId"].upper())
    radio = _radio(device, frame["radioParameters"]) if "radioParameters" in frame else []
    service: list[Part] = [("V2X-service-id", frame["serviceId"])]
    if layer2_id:
        service.append(("layer2-id", layer2_id))
    data: list[Part] = [
        ("expiration-time", codec.write_time(FOR_EVER if frame["active"] else timezone.now())),
        ("plmn-list", [("plmn-id", each) for each in plmns]),
        ("authorized-when-not-served-by-E-UTRAN", str(settings.VAE_PC5_OUT_OF_COVERAGE).lower()),
        ("radio-parameters", radio),
        ("V2X-service-ids-list", service),
    ]
    children: list[Part] = [("V2X-UE-id", device.ue_id)]
    if plmns and radio and layer2_id and settings.VAE_PC5_AREA:
        children.append(("PC5-parameters-configuration-data", data))
    else:
        children += [(f"x:{name}", content) for name, content in data if content]
    return PROCEDURE, ("set-PC5-parameters-info", children + own_elements(frame))


def _radio(device: Device, content: str) -> list[Part]:
    xsd = device.route == XSD
    children: list[Part] = [("radio-parameters-content" if xsd else "radio-parameters-contents", content)]
    if settings.VAE_PC5_AREA:
        children.append(("geographical-area", [polygon_element(settings.VAE_PC5_AREA)]))
    managed = (
        "x:operator-managed" if xsd else "operator-managed"
    )  # Clause 7.3.3 requires it. The XSD lacks it.
    return [*children, (managed, str(settings.VAE_PC5_OPERATOR_MANAGED).lower())]


PC5 = StateKind(Pc5Frame, requests=requests(_parameters), concluded=services.conclude)
