"""Unicast subscriptions at a SEAL network resource management server (TS 29.549 clause 7.4.1).

Its API cannot list subscriptions. So that one whose answer we lose can still be released, each request has
its own callback URI and asks for a test notification, which names the subscription.
"""

import re
from concurrent.futures import as_completed
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import transaction

from apps.core.outbox import remotes
from apps.core.outbox.http import Failure
from apps.core.outbox.models import Remote
from apps.core.runtime.background import errands
from apps.core.sbi.problems import Problem
from apps.vae.app_requirement.models import NRM_CALLBACKS, ApplicationRequirement, Reservation

SUBSCRIPTIONS = "/ss-nra/v1/unicast-subscriptions"
AT_ONCE = 16


def subscribe(requirement: ApplicationRequirement, server: Remote, ue_ids: set[str]) -> None:
    """Makes the missing subscriptions, and stops at the first batch with a failure."""
    held = requirement.reservations.exclude(location="").values_list("ue_id", flat=True)
    missing = sorted(ue_ids.difference(held))
    for start in range(0, len(missing), AT_ONCE):
        asked = Reservation.objects.bulk_create(
            Reservation(requirement=requirement, nrm=server, ue_id=ue_id)
            for ue_id in missing[start : start + AT_ONCE]
        )
        calls = {
            remotes.start_call(server, "POST", SUBSCRIPTIONS, _request(requirement, each)): each
            for each in asked
        }
        failures = []
        for call in as_completed(calls):
            reservation = calls[call]
            try:
                answer = call.result()
            except Failure as failure:
                failures.append(Failure(f"{server}: {failure}", failure.permanent))
                continue
            if answer.ok and (location := _subscription(server, answer.headers.get("Location", ""))):
                reservation.location = location
                reservation.save(update_fields=["location"])
                continue
            lasting = not answer.passing and answer.status != 401
            failures.append(
                Failure(f"{server} answered for {reservation.ue_id}: {answer.explanation}", lasting)
            )
            if 400 <= answer.status < 500:  # After a 5xx from a proxy, the subscription may exist.
                reservation.delete()
        if failures:
            raise max(failures, key=lambda failure: failure.permanent)


def _subscription(server: Remote, uri: str) -> str:
    """Under the root that the operator entered, whichever name the server has for itself."""
    match = re.search(r"unicast-subscriptions/([^/?#\s]+)$", uri)
    return f"{server.api_root}{SUBSCRIPTIONS}/{match[1]}" if match else ""


def _request(requirement: ApplicationRequirement, reservation: Reservation) -> dict[str, Any]:
    return {
        "valTgtUe": {"valUeId": reservation.ue_id},
        "uniQosReq": settings.VAE_NRM_QOS.get(requirement.level, requirement.level),
        "notifUri": f"{settings.VAE_API_ROOT}{NRM_CALLBACKS}/{reservation.pk}",
        "reqTestNotif": True,
        "suppFeat": "1",
    } | ({"duration": requirement.data["duration"]} if requirement.expires_at else {})


def release(requirement: ApplicationRequirement, keep: set[str]) -> None:
    """Deletes every subscription but one for each vehicle in `keep`."""
    held = list(requirement.reservations.exclude(location="").select_related("nrm").order_by("created_at"))
    kept = {reservation.ue_id: reservation for reservation in held if reservation.ue_id in keep}
    surplus = [reservation for reservation in held if kept.get(reservation.ue_id) is not reservation]
    trouble = None
    for start in range(0, len(surplus), AT_ONCE):
        batch = surplus[start : start + AT_ONCE]
        calls = {remotes.start_call(each.nrm, "DELETE", each.location): each for each in batch}
        for call in as_completed(calls):
            answer = call.result()
            if answer.ok or answer.status in (404, 410):
                calls[call].delete()
            else:
                trouble = Failure(f"{calls[call].nrm} did not release {calls[call]}: {answer.explanation}")
    if trouble:
        raise trouble


@transaction.atomic
def notified(reservation_id: UUID, subscription_uri: str) -> None:
    reservation = Reservation.objects.filter(pk=reservation_id).select_related("requirement", "nrm").first()
    if reservation is None:
        raise Problem(404, "We hold no such subscription.", "SUBSCRIPTION_NOT_FOUND")
    location = _subscription(reservation.nrm, subscription_uri)
    if location and Reservation.objects.filter(pk=reservation_id, location="").update(location=location):
        errands.mark_due(ApplicationRequirement.objects.filter(pk=reservation.requirement_id))
