from typing import Any

from django.db import transaction

from apps.core.clients.principals import Principal
from apps.core.devices.models import Delivery
from apps.core.devices.services import deliveries
from apps.core.outbox import services as outbox
from apps.core.runtime.database.locks import lock
from apps.core.sbi import problems
from apps.core.sbi.models import EndReason
from apps.core.sbi.services import end_if_expired, require_identity, save, with_expiry
from apps.msgin5g.registration.models import ASRegistration
from apps.msgin5g.registration.party import AS, Party


@transaction.atomic
def register(principal: Principal, document: dict[str, Any]) -> ASRegistration:
    """MSGS_ASRegistration_Register (TS 29.538 clause 5.2.2.2). A repeat replaces what was registered."""
    as_svc_id = document["asSvcId"]
    require_identity(principal, as_svc_id, "/asSvcId")
    lock(f"registration {as_svc_id}")
    earlier = end_if_expired(ASRegistration.objects.filter(as_svc_id=as_svc_id)).select_for_update().first()
    registration = earlier or ASRegistration(client_id=principal.client_id, as_svc_id=as_svc_id)
    if registration.client_id != principal.client_id:
        raise problems.forbidden("/asSvcId", "is registered by another client")
    old_uri = registration.target_uri
    registration.data, registration.expires_at = with_expiry(document, "reqExprTime")
    save(registration)
    if old_uri and registration.target_uri:
        outbox.redirect(registration, old_uri, registration.target_uri)
    elif old_uri:
        stop_receiving(registration)
        outbox.cancel_for_resource(registration, "It has withdrawn its targetUri")
    return registration


def stop_receiving(registration: ASRegistration) -> None:
    """What waited for it fails, and its senders learn that. `delivery.revocation` handles a revocation."""
    if registration.end_reason != EndReason.REVOKED:
        deliveries.stop(Delivery.objects.filter(address=Party(AS, registration.as_svc_id).key))
