"""The `file` frame."""

from apps.core.devices.kinds import DeliveryKind
from apps.vae.file_distribution import downloads, grants, services
from apps.vae.file_distribution.models import FileOffer

FILE = DeliveryKind(
    FileOffer,
    frames=lambda held, device: [grants.with_grant(held, device.principal.client_id, device.ue_id)],
    report=services.mark_sent,
    late_answers=downloads.record_late_answers,
    needs_accepts=False,
)
