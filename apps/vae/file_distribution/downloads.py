"""Who may download a file, and how far they have come. The link process sends the bytes."""

from collections.abc import Sequence
from typing import NamedTuple

from django.db import transaction
from django.db.models import F
from django.db.models.functions import Greatest
from django.utils import timezone

from apps.core.clients import principals
from apps.core.clients.models import Role
from apps.core.clients.principals import Principal
from apps.core.devices.services import deliveries, inbox
from apps.core.sbi import problems
from apps.core.sbi.problems import Problem
from apps.vae.file_distribution.grants import is_granted
from apps.vae.file_distribution.models import Download, File, FileStatus


class Permit(NamedTuple):
    principal: Principal
    file: File  # With its distribution.
    offer_id: int
    ue_id: str


def permit(token: str, uid: str, sha256: str, ue_id: str, grant: str) -> Permit:
    [principal] = principals.look_up([token])
    if principal is None:
        raise problems.unauthenticated(token)
    file = File.objects.filter(uid=uid, sha256=sha256).select_related("distribution").first()
    if not file or not file.offer_id or not inbox.held_by_id([file.offer_id]):
        raise Problem(404, "This file is no longer offered.", "RESOURCE_NOT_FOUND")
    granted = is_granted(grant, file.offer_id, principal.client_id, ue_id)
    if principal.role != Role.DEVICE or not granted or not principal.may_claim(ue_id):
        raise Problem(
            403, "Only a vehicle that was sent this URL may download it, with its own client's token."
        )
    return Permit(principal, file, file.offer_id, ue_id)


@transaction.atomic
def begin(permits: Sequence[Permit]) -> None:
    files = File.objects.filter(offer__in={each.offer_id for each in permits}, status=FileStatus.PREPARED)
    files.update(status=FileStatus.TRANSMITTING)
    Download.objects.bulk_create(
        (
            Download(file=each.file, offer_id=each.offer_id, ue_id=each.ue_id, size=each.file.size or 0)
            for each in permits
        ),
        ignore_conflicts=True,
    )
    for each in sorted(permits, key=lambda each: (each.offer_id, each.ue_id)):
        Download.objects.filter(offer=each.offer_id, ue_id=each.ue_id).update(requests=F("requests") + 1)


@transaction.atomic
def note_progress(positions: Sequence[tuple[int, str, int]]) -> None:
    for offer_id, ue_id, position in sorted(positions):
        download = Download.objects.filter(offer=offer_id, ue_id=ue_id)
        download.update(position=Greatest("position", position), active_at=timezone.now())


def record_late_answers(answers: Sequence[deliveries.Answer]) -> list[bool]:
    """A download can outlast the connection that brought its frame, and end outside the area."""
    begun = Download.objects.filter(
        offer__in={answer.delivery_id for answer in answers}, ue_id__in={answer.ue_id for answer in answers}
    )
    known = set(begun.values_list("offer", "ue_id"))
    if owed := [answer for answer in answers if answer[:2] in known]:
        deliveries.record_answers(owed)
    return [answer[:2] in known for answer in answers]
