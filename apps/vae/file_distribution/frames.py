"""The `file` frame."""

from apps.access.v1ae.services import requests
from apps.core.devices.kinds import DeliveryKind
from apps.vae.file_distribution import downloads, grants, services, v1ae
from apps.vae.file_distribution.models import FileOffer

FILE = DeliveryKind(
    FileOffer,
    frames=lambda held, device: [grants.with_grant(held, device.principal.client_id, device.ue_id)],
    requests=requests(v1ae.offer),
    report=services.mark_sent,
    late_answers=downloads.record_late_answers,
    needs_accepts=False,
)
