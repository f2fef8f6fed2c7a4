"""Ends the messages of an application server whose registration is revoked."""

from django.db.models import Q
from django.utils import timezone

from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.sbi.models import EndReason
from apps.msgin5g.delivery.models import Message
from apps.msgin5g.registration.models import ASRegistration
from apps.msgin5g.registration.party import AS, Party


def end_messages(registration: ASRegistration) -> None:
    """Fails those that wait, from it and for it. Reports go on, since they are owed for accepted messages."""
    if registration.end_reason != EndReason.REVOKED:
        return
    own = Message.objects.filter(
        origin=registration.as_svc_id, origin_type=AS, client=registration.client_id, report=""
    )
    held = Delivery.objects.filter(held=True)
    incoming = held.filter(address=Party(AS, registration.as_svc_id).key)
    reports = Message.objects.filter(delivery__in=incoming.values("pk")).exclude(report="")
    ending = {
        "sender": Q(pk__in=own.values("delivery")),
        "recipient": Q(pk__in=incoming.exclude(pk__in=reports.values("delivery")).values("pk")),
    }
    for whose, condition in ending.items():
        # A hold that has run out fails with the reason that it has.
        locked = held.filter(condition, result="").select_for_update().order_by("pk")
        list(locked.values_list("pk"))
        locked.update(hold_until=timezone.now(), reason=f"The {whose}'s registration was revoked")
    deliveries.stop(Delivery.objects.filter(ending["sender"] | ending["recipient"]))
