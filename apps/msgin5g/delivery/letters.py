"""Messages and reports as HTTP requests: to application servers, peers and gateways."""

from typing import Any, NamedTuple

import orjson
from django.db.models import Exists, OuterRef, Q, QuerySet

from apps.core.devices.models import Delivery, Device, Receipt
from apps.core.devices.services import deliveries
from apps.core.outbox.http import Answer
from apps.core.outbox.models import Notification, Remote
from apps.core.outbox.outcomes import Outcome, Style
from apps.core.outbox.services import Notice
from apps.core.sbi.models import EndReason
from apps.msgin5g.delivery.answers import FAILED
from apps.msgin5g.delivery.models import AS_MESSAGE, REPORT, UE_MESSAGE, Message, MessageDelivery
from apps.msgin5g.registration.models import ASRegistration
from apps.msgin5g.registration.party import AS, UE, Party
from apps.msgin5g.registration.remotes import GATEWAYS

KIND = "msgin5g"
GATEWAY_ATTRIBUTES = {"oriAddr", "destAddr", "appId", "msgId", "delivStReqInd", "payload"}  # Clause 9.1.5.2.2


class Letter(NamedTuple):
    """One recipient's copy."""

    subject: str  # Its receipt is kept under this name.
    url: str
    body: dict[str, Any]
    registration: ASRegistration | None = None

    def notice(self, delivery: MessageDelivery) -> Notice:
        return Notice(
            self.registration.client_id if self.registration else delivery.client_id,
            self.url,
            KIND,
            orjson.dumps(self.body).decode(),
            delivery.hold_until,
            self.registration.pk if self.registration else None,
            self.subject,
            final=not self.registration,
            priority=delivery.priority,
            delivery_id=delivery.pk,
            sender=Party.of(self.body["oriAddr"]).key,
        )


def to_application(registration: ASRegistration, document: dict[str, Any], url: str = "") -> Letter:
    return Letter(
        Party(AS, registration.as_svc_id).key, url or registration.target_uri, document, registration
    )


def peer_subject(peer: Remote, topic: str) -> str:
    return f"peer:{peer.pk}:{topic}"


def to_peer(peer: Remote, subject: str, document: dict[str, Any]) -> Letter:
    path = (
        REPORT
        if "delivSt" in document
        else AS_MESSAGE
        if document["oriAddr"]["addrType"] == AS
        else UE_MESSAGE
    )
    return Letter(subject, peer.url(path), document)


def to_broadcast(gateway: Remote, document: dict[str, Any]) -> Letter:
    body = {
        name: value for name, value in document.items() if name in GATEWAY_ATTRIBUTES or name == "priority"
    }
    return Letter(
        Party.of(document["destAddr"]).key, gateway.url("/msgg-bgdelivery/v1/deliver-message"), body
    )


def to_gateway(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, str, str] | None:
    """Whole, since a gateway splits for its own bearer (TS 23.554 clause 8.5.1)."""
    if not device.gateway:
        return None
    known = GATEWAY_ATTRIBUTES | {"delivSt", "failureCause"}
    body = {name: value for name, value in frame.items() if name in known} | {
        "destAddr": Party(UE, device.ue_id).address
    }
    path = f"/msgg-{device.gateway.kind}delivery/v1/deliver-{frame['type']}"
    return device.gateway.url(path), KIND, orjson.dumps(body).decode()


def answered(outcomes: list[Outcome]) -> None:
    """From here on, a peer or gateway that has taken it reports on it."""
    answers = []
    for outcome in outcomes:
        ack = Answer(0, {}, outcome.body).document if outcome.job.remote else {}
        cause = (
            str(ack.get("failureCause") or FAILED)[:200].replace("\0", " ")
            if ack.get("status") == FAILED
            else ""
        )
        refusal = cause if outcome.sent else outcome.result
        answers.append(deliveries.Answer(outcome.job.delivery_id or 0, outcome.job.subject, refusal))
    deliveries.record_answers(answers)


def _replayable() -> Q:
    """Selects the copies whose message nobody has stopped, and whose recipient is still there."""
    unstopped = Delivery.objects.filter(pk=OuterRef("delivery_id"), client__enabled=True).exclude(
        end_reason__in=[EndReason.REVOKED, EndReason.DELETED]
    )
    is_report = Exists(Message.objects.filter(delivery=OuterRef("delivery_id")).exclude(report=""))
    has_target = Exists(ASRegistration.objects.filter(pk=OuterRef("resource"), data__has_key="targetUri"))
    via_gateway = Q(*(("url__contains", f"/msgg-{kind}delivery/") for kind in GATEWAYS), _connector=Q.OR)
    # A device's copy stays `routed` for as long as the device is behind that gateway.
    to_remote = Q(resource=None) & (Q(routed=True) | ~via_gateway)
    return Q(Exists(unstopped)) & (to_remote | has_target | (Q(resource__isnull=False) & is_report))


def _forget_refusals(copies: QuerySet[Notification]) -> None:
    """A message that has no result yet takes the new answer, so that its sender is told the truth."""
    own = copies.filter(delivery_id=OuterRef("delivery"), subject=OuterRef("ue_id"))
    undecided = Delivery.objects.filter(pk__in=copies.values("delivery_id"), result="")
    Receipt.objects.filter(Exists(own), delivery__in=undecided).exclude(refusal="").delete()


STYLE = Style(answered=answered, replayable=_replayable, replaying=_forget_refusals)
