"""A file's offer on V1-AE. It is our extension: TS 24.486 leaves files to the broadcast."""

from typing import Any

from apps.access.v1ae import services as bearer
from apps.access.v1ae.documents import Part
from apps.core.devices.models import Device
from apps.vae.file_distribution import grants

NAMES = {
    "fileDisplayUri": "file-display-uri",
    "fileSize": "file-size",
    "sha256": "sha256",
    "serviceClass": "service-class",
}


def offer(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, Part] | None:
    """Like a downlink, it is answered by a reception report, which can wait for the download."""
    if "file" not in device.accepts:
        return None
    proof = grants.query(delivery_id, device.client_id or 0, device.ue_id)
    children: list[Part] = [
        ("url", frame["url"].replace(grants.GRANT, proof, 1)),
        *((element, str(frame[name])) for name, element in NAMES.items() if name in frame),
        ("message-reception-uri", bearer.report_uri(device.ue_id, delivery_id)),
    ]
    return bearer.DOWNLINK, ("x:file-info", children)
