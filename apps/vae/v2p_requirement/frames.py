"""`schedule` to a device, and its V1-AE document (TS 24.486 clause 6.16.1)."""

from typing import Any

from django.conf import settings
from django.utils import timezone

from apps.access.v1ae.documents import Part
from apps.access.v1ae.services import PROCEDURE, requests
from apps.core.devices.kinds import StateKind
from apps.core.devices.models import Device
from apps.core.sbi import codec
from apps.vae import qos
from apps.vae.frames import own_elements
from apps.vae.v2p_requirement import schedules
from apps.vae.v2p_requirement.models import ScheduleFrame

NAMES = {"serviceId": "V2X-service-id", "groupId": "V2X-group-id"}
_FURTHER = {"serviceId": "x:further-service-id", "groupId": "x:further-group-id"}
STARTS = 16  # The document has only instants, with no length or period.


def _configuration(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    wishes = frame["requirements"]
    starts = list(map(codec.write_time, schedules.next_starts(frame["patterns"], timezone.now(), STARTS)))
    targets = list(dict.fromkeys((name, each[name]) for name in NAMES for each in wishes if name in each))
    figures = ";".join(f"{name}={value}" for name, value in qos.figures(*(each["qos"] for each in wishes)))
    children: list[Part] = [
        ("V2X-server-id", settings.VAE_SERVER_ID),
        *((NAMES[name], target) for name, target in targets[:1]),  # Clause 6.16.1.1 allows only one.
        ("traffic-communication-pattern", [(f"{way}-schedule", at) for way in ("tx", "rx") for at in starts]),
        *([("V2P-QoS-requirements", figures)] if figures else []),
        *((_FURTHER[name], target) for name, target in targets[1:]),
        *own_elements(frame),
    ]
    return PROCEDURE, ("V2P-schedule-config-req", children)


SCHEDULE = StateKind(ScheduleFrame, requests=requests(_configuration), merge=schedules.merge)
