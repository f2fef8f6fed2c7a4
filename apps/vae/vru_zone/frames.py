"""`zone` to a device, and its V1-AE document (TS 24.486 clause 6.15.2)."""

import math
from typing import Any

import numpy as np
import shapely

from apps.access.v1ae.documents import Part
from apps.access.v1ae.services import NOTICE, requests
from apps.core.devices.kinds import StateKind
from apps.core.devices.models import Device
from apps.core.geo.shapes import WGS84
from apps.core.sbi import areas
from apps.vae import qos
from apps.vae.frames import own_elements, polygon_element
from apps.vae.vru_zone.models import ZoneAnnouncement, ZoneFrame
from apps.vae.vru_zone.serializers import ITS_AIDS

SIDES = 12
MARGIN = 3.0  # Metres, for what the 24 bits of a coordinate round away.


def corners(area: dict[str, Any]) -> list[tuple[float, float]]:
    """Longitude and latitude of a polygon, or of one around any other shape."""
    if area["shape"] == "POLYGON":
        return [(corner["lon"], corner["lat"]) for corner in area["pointList"]]
    centre, outline = (area["point"]["lon"], area["point"]["lat"]), areas.outline(area)
    lons, lats = shapely.get_coordinates(outline).T
    azimuths, _, distances = WGS84.inv(
        np.full(len(lons), centre[0]), np.full(len(lons), centre[1]), lons, lats
    )
    step = 2 * math.pi / SIDES
    reach = [max(distances * np.cos(np.radians(azimuths) - n * step)) + MARGIN for n in range(SIDES)]
    found = []
    for n in range(SIDES):  # Where side n meets the next.
        across = (reach[(n + 1) % SIDES] - reach[n] * math.cos(step)) / math.sin(step)
        azimuth = math.degrees(n * step + math.atan2(across, reach[n]))
        found.append(WGS84.fwd(*centre, azimuth, math.hypot(across, reach[n]))[:2])
    return found


def _configuration(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part]:
    polygon = polygon_element(corners(frame["area"]))
    services = [ITS_AIDS[each] for each in frame.get("supportedMsgs", ())] or device.service_ids
    modes = [("transmission-mode", "unicast"), ("communication-mode", "NR-Uu")]
    children: list[Part] = [
        ("VRU-zone-id", frame["vruZoneId"]),
        ("geographical-area", [("geographical-area-coordinates", [polygon])]),
        ("V2X-application-QoS-requirements", qos.figures(frame.get("qos", {}))),  # Mandatory, even if empty.
        ("VRU-zone-configuration-parameters", [*(("V2X-service-id", each) for each in services), *modes]),
        *own_elements(frame),
    ]
    return NOTICE, ("VRU-zone-configuration-info-notification", children)


ZONE = StateKind(ZoneFrame)
ANNOUNCEMENT = StateKind(ZoneAnnouncement, requests=requests(_configuration))
