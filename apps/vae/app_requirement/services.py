from datetime import datetime
from typing import Any

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.core.clients.principals import Principal
from apps.core.devices.addresses import address
from apps.core.devices.services import erasure, groups, precedence
from apps.core.outbox import subscribers
from apps.core.outbox.http import Failure
from apps.core.outbox.models import Priority, Remote
from apps.core.outbox.services import Notice, notify
from apps.core.runtime.background import errands
from apps.core.runtime.database.locks import lock
from apps.core.sbi.models import EndReason, live
from apps.core.sbi.services import end, require_one_of, require_service, with_expiry
from apps.vae import owed_results
from apps.vae.app_requirement import nrm
from apps.vae.app_requirement.models import ApplicationRequirement, Reservation, ReservationResult

_KIND = "requirement"  # Of its notifications.
PRIORITIES = {"HIGH": Priority.HIGH, "MEDIUM": Priority.MEDIUM, "LOW": Priority.LOW}


@transaction.atomic
def reserve(principal: Principal, document: dict[str, Any]) -> ApplicationRequirement:
    """Reserve_NetworkResource (TS 29.486 clause 5.4.2.2). A worker finds the outcome."""
    require_one_of(document, "ueId", "groupId")
    require_service(principal, document["serviceId"])
    if "groupId" in document:
        groups.require_access(principal, document["groupId"])
    document, expires_at = with_expiry(document)
    requirement = ApplicationRequirement(
        client_id=principal.client_id,
        ue_id=document.get("ueId", ""),
        group_id=document.get("groupId", ""),
        service_id=document["serviceId"],
        level=document["appRequirement"].get("serviceLevel", "MEDIUM"),
        expires_at=expires_at,
    )
    subscribers.save(requirement, document)
    subscribers.send_test(requirement, document)
    look_again(requirement)
    return requirement


def look_again(requirement: ApplicationRequirement) -> None:
    errands.mark_due(ApplicationRequirement.objects.filter(pk=requirement.pk))


def close(requirement: ApplicationRequirement) -> None:
    """Sends FAILURE if it is revoked, or expires without a result. A worker then releases what it holds."""
    look_again(requirement)
    if requirement.owner_id or requirement.end_reason == EndReason.DELETED:
        return
    owed_results.keep_unsent(requirement, _KIND)
    requirement.refresh_from_db(fields=["result"])  # A worker may have concluded since it was read.
    is_revoked = requirement.end_reason == EndReason.REVOKED
    if not requirement.result or (is_revoked and requirement.result == ReservationResult.SUCCESSFUL):
        requirement.result = ReservationResult.FAILURE
        requirement.reason = "It was revoked" if is_revoked else "It expired before it had a result"
        requirement.save(update_fields=["result", "reason"])
        notify(_notice(requirement, ReservationResult.FAILURE))


def _notice(requirement: ApplicationRequirement, result: ReservationResult) -> Notice:
    body = {"resourceUri": requirement.uri, "result": result.value}
    return subscribers.notice(requirement, _KIND, body, final=bool(requirement.ended_at))


def follow_members(group_id: str, **_: Any) -> None:
    errands.mark_due(ApplicationRequirement.objects.filter(live(), group_id=group_id))


def erase_requirements(ue_id: str) -> int:
    """Its own are revoked. A worker then releases the reservations, for which it needs no name."""
    own = list(ApplicationRequirement.objects.filter(ue_id=ue_id))
    for requirement in own:
        end(requirement, EndReason.REVOKED)
        requirement.ue_id, requirement.reason = erasure.ERASED, ""
        requirement.data |= {"ueId": erasure.ERASED}
        requirement.save(update_fields=["ue_id", "reason", "data"])
    for words in (f" answered for {ue_id}: ", f" did not release {ue_id}: "):
        ApplicationRequirement.objects.filter(reason__contains=words).update(reason="")
    return len(own) + Reservation.objects.filter(ue_id=ue_id).update(ue_id=erasure.ERASED)


def reconcile(requirement: ApplicationRequirement) -> datetime | None:
    """Makes what is held for it match what it needs now. Returns when to try again, if need be."""
    wanted: set[str] = set()
    waiting = False
    if requirement.state == "active" and requirement.result != ReservationResult.FAILURE:
        try:
            wanted = _vehicles(requirement)
            if server := Remote.in_use("nrm").first():
                nrm.subscribe(requirement, server, wanted)
            _grant(requirement, wanted, limited=server is None)
        except Failure as failure:
            waiting = (
                not failure.permanent and _note_trouble(requirement, failure) < settings.VAE_NRM_PATIENCE
            )
            if not waiting:
                wanted = set()
                _fail(requirement, str(failure))
    try:
        nrm.release(requirement, keep=wanted)
    except Failure as failure:
        return errands.after(min(max(_note_trouble(requirement, failure), 1), 2 if waiting else 15))
    if waiting:
        return errands.after(2)
    ApplicationRequirement.objects.filter(pk=requirement.pk).update(trouble_since=None)
    return None


def _vehicles(requirement: ApplicationRequirement) -> set[str]:
    if requirement.ue_id:
        return {requirement.ue_id}
    members = groups.members(requirement.client_id, requirement.group_id)
    if members is None:
        raise Failure("Its group does not exist, or has ended", permanent=True)
    return members


def _note_trouble(requirement: ApplicationRequirement, failure: Failure) -> float:
    """Returns how long it has lasted."""
    requirement.trouble_since = requirement.trouble_since or timezone.now()
    if requirement.result != ReservationResult.FAILURE:
        requirement.reason = str(failure)
    requirement.save(update_fields=["trouble_since", "reason"])
    return (timezone.now() - requirement.trouble_since).total_seconds()


@transaction.atomic
def _grant(requirement: ApplicationRequirement, ue_ids: set[str], limited: bool) -> None:
    level = requirement.level
    priority = PRIORITIES.get(level, Priority.NORMAL)
    if limited:
        lock("service levels")
        capacity = settings.VAE_LEVEL_CAPACITY.get(level, 0)
        if precedence.devices_at(priority, besides=requirement) + len(ue_ids) > capacity:
            raise Failure(
                f"Level {level} has room for {capacity} vehicles (VAE_LEVEL_CAPACITY)", permanent=True
            )
    if _conclude(requirement, ReservationResult.SUCCESSFUL, ""):
        group = {address(group_id=requirement.group_id)} if requirement.group_id else set()
        precedence.grant(requirement, group | set(map(address, ue_ids)), requirement.service_id, priority)


@transaction.atomic
def _fail(requirement: ApplicationRequirement, reason: str) -> None:
    _conclude(requirement, ReservationResult.FAILURE, reason)
    precedence.withdraw(requirement)


def _conclude(requirement: ApplicationRequirement, result: ReservationResult, reason: str) -> bool:
    """Notify_NetworkResource (TS 29.486 clause 5.4.2.3), if the result is news. False if it has ended."""
    stored = ApplicationRequirement.objects.select_for_update().get(pk=requirement.pk)
    if stored.state != "active":
        return False
    requirement.result, requirement.reason = result, reason
    requirement.save(update_fields=["result", "reason"])
    if stored.result != result and not stored.owner_id:
        notify(_notice(stored, result))
    return True
