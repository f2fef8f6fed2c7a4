"""What a DENM says of its own delivery (ETSI EN 302 637-3): its area, its end, and what it ends."""

import base64
import math
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from django.db.models import Q
from django.utils import timezone

from apps.core import payloads
from apps.core.devices.models import Delivery
from apps.core.devices.services import positions
from apps.core.geo import circles
from apps.core.runtime.background.housekeeping import delete_batch
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end
from apps.vae.message_delivery.models import SentDenm

FARTHEST = 20_000.0  # For the relevance distance "over 10 km".
LAST_WORD = timedelta(seconds=5)  # A termination is held at least this long.


def read(payload: str) -> payloads.Reading | None:
    return payloads.read(base64.b64decode(payload))


def circle_of(denm: payloads.Denm, default: float, most: float = math.inf) -> circles.Circle | None:
    """Its relevance distance around the event, or else the circle around its GeoNetworking area."""
    placed = denm.lat is not None and denm.lon is not None and (denm.lat or denm.lon)
    if (area := denm.area) and not (placed and denm.distance):
        radius = math.hypot(area.a, area.b) if area.shape == "rectangle" else max(area.a, area.b)
        return circles.Circle(area.lat, area.lon, min(radius or default, most))
    if not placed or denm.lat is None or denm.lon is None:
        return None
    return circles.Circle(denm.lat, denm.lon, min(denm.distance or default, FARTHEST, most))


def end_of(denm: payloads.Denm) -> datetime:
    """Its validity counts from its detection, unless that time is from a clock that is plainly wrong."""
    now = timezone.now()
    is_plausible = 0 <= now.timestamp() - denm.detection_time < positions.OLDEST.total_seconds()
    start = denm.detection_time if is_plausible else now.timestamp()
    until = datetime.fromtimestamp(round(start + denm.validity, 3), UTC)
    return max(until, now.replace(microsecond=0) + LAST_WORD) if denm.termination else until


def action_of(service_id: str, denm: payloads.Denm) -> str:
    return f"{denm.action_id.station}/{denm.action_id.sequence}/{service_id}"


def record(delivery: Delivery, denm: payloads.Denm, until: datetime | None = None) -> SentDenm:
    return SentDenm.objects.create(
        action=action_of(delivery.service_id, denm),
        delivery_id=delivery.pk,
        client_id=None if delivery.sender else delivery.client_id,
        sender=delivery.sender,
        reference_time=denm.reference_time,
        terminates=bool(denm.termination),
        expires_at=max(filter(None, (until, delivery.hold_until))),
    )


def earlier(service_id: str, denm: payloads.Denm, client_id: int | None = None) -> list[SentDenm]:
    """Those of the same action that vehicles have relayed, and those that this client has sent."""
    rows = SentDenm.objects.filter(action=action_of(service_id, denm), expires_at__gt=timezone.now())
    return list(rows.filter(Q(client_id=None) | Q(client_id=client_id)).order_by("pk"))


def terminations(service_id: str, denm: payloads.Denm) -> list[SentDenm]:
    """Lists the cancellations and negations of the same action, whoever has sent them."""
    rows = SentDenm.objects.filter(action=action_of(service_id, denm), expires_at__gt=timezone.now())
    return list(rows.filter(terminates=True))


def rank_of(sent: SentDenm) -> tuple[float, bool]:
    """Orders versions: by their reference time, and then a termination last."""
    return sent.reference_time, sent.terminates


def terminations_of(delivery: Delivery, denm: payloads.Denm) -> list[int]:
    """Lists the ids of the deliveries that have ended this version. Anybody can end a relayed one."""
    rows = SentDenm.objects.filter(action=action_of(delivery.service_id, denm), terminates=True)
    if not delivery.sender:
        rows = rows.filter(client_id=delivery.client_id)
    later = rows.filter(reference_time__gte=denm.reference_time, delivery_id__gt=delivery.pk)
    return list(later.values_list("delivery_id", flat=True))


def deliveries_of(sent: Iterable[SentDenm]) -> list[Delivery]:
    ids = [each.delivery_id for each in sent if not each.terminates]
    return list(Delivery.objects.filter(pk__in=ids).order_by("pk")) if ids else []


def terminate(deliveries: Iterable[Delivery]) -> None:
    for delivery in deliveries:
        end(delivery, EndReason.DELETED)


def purge_sent() -> int:
    return delete_batch(SentDenm.objects.filter(expires_at__lt=timezone.now()))
