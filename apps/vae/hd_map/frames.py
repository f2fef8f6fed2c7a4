"""`reporting` to a device, and its V1-AE document (TS 24.486 clause 6.11)."""

from typing import Any

from apps.access.v1ae.documents import Part
from apps.access.v1ae.services import PROCEDURE, requests
from apps.core.devices.kinds import StateKind
from apps.core.devices.models import Device
from apps.vae.frames import own_elements
from apps.vae.hd_map.models import ReportingFrame


def _subscription(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    wish = f"interval={frame['interval']}" if frame["active"] else "none"  # The standard leaves it free text.
    children: list[Part] = [("V2X-UE-id", device.ue_id), ("reporting-configuration", wish)]
    return PROCEDURE, ("subscribe-dynamic-info", children + own_elements(frame))


REPORTING = StateKind(ReportingFrame, requests=requests(_subscription))
