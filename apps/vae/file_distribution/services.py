from collections.abc import Iterable
from typing import Any

from django.db import transaction
from django.db.models import prefetch_related_objects

from apps.core.clients.principals import Principal
from apps.core.devices.models import Result
from apps.core.devices.services import deliveries, erasure, groups
from apps.core.geo import services as geo
from apps.core.outbox.models import Remote
from apps.core.outbox.services import Notice
from apps.core.runtime.background import errands, sweeps
from apps.core.sbi import areas, codec, features, fields
from apps.core.sbi.services import over_limit, save, with_expiry
from apps.vae.file_distribution.models import (
    Broadcast,
    Download,
    File,
    FileDistribution,
    FileOffer,
    FileStatus,
)
from apps.vae.file_distribution.unicast import FILE_BYTES


def distribute(principal: Principal, document: dict[str, Any]) -> FileDistribution:
    """Distribute_File (TS 29.486 clause 5.3.2.2). Workers do the rest."""
    outline = areas.outline(document["geoArea"])
    if "groupId" in document:
        groups.require_access(principal, document["groupId"])
    data, expires_at = with_expiry(features.negotiate(document, 0))
    with transaction.atomic():
        distribution = FileDistribution(
            client_id=principal.client_id,
            data=codec.with_times_written(data),
            expires_at=expires_at,
            geo_id=geo.add_unlisted(outline),
            group_id=document.get("groupId", ""),
            service_class=document.get("serviceClass", ""),
            bits_per_second=fields.BitRate.bits_per_second(document["maxBitrate"]),
        )
        save(distribution)
        if not (bmsc := Remote.in_use("bmsc").first()):
            declared = sum(entry.get("fileSize", 1) for entry in document["fileLists"])
            if declared > FILE_BYTES.usage(principal.client_id).free:
                raise over_limit(FILE_BYTES, principal.client_id, "With these files, this client")
        File.objects.bulk_create(
            File(distribution=distribution, number=number, due_at=None if bmsc else entry["fileEarFetchTime"])
            for number, entry in enumerate(document["fileLists"])
        )
        if bmsc:
            Broadcast.objects.create(distribution=distribution, bmsc=bmsc, due_at=distribution.created_at)
        sweeps.start((Broadcast if bmsc else File)._meta.label_lower)
        return _as_created(distribution)


def _as_created(distribution: FileDistribution) -> FileDistribution:
    """Reads its files before a worker can change them, so that the 201 always says PENDING."""
    prefetch_related_objects([distribution], "files")
    return distribution


def mark_sent(settled: list[FileOffer]) -> Iterable[Notice]:
    """The API has no notifications, so the result shows in fileStatus."""
    sent = [offer.pk for offer in settled if offer.result == Result.SUCCESS]
    File.objects.filter(offer__in=sent).update(status=FileStatus.SENT)
    return ()


def clear_away(distribution: FileDistribution) -> None:
    deliveries.stop(FileOffer.objects.filter(resource=distribution))  # Judged while its area exists.
    geo.delete_unlisted(distribution.geo_id)
    errands.mark_due(File.objects.filter(distribution=distribution))
    errands.mark_due(Broadcast.objects.filter(distribution=distribution))


def erase_downloads(ue_id: str) -> int:
    return erasure.remove(Download.objects.filter(ue_id=ue_id))
