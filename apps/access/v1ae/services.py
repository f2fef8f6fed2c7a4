"""What we send to a vehicle's reception-uri, by way of the outbox, and what its answers mean."""

from datetime import timedelta
from typing import Any
from urllib.parse import urlencode

from django.conf import settings
from django.utils import timezone

from apps.access.v1ae import documents, serializers
from apps.access.v1ae.documents import MEDIA_TYPE, PROSE, XSD, Element, Part
from apps.core.clients.principals import Principal
from apps.core.devices.models import Device
from apps.core.devices.services import deliveries, erasure, handovers, owners
from apps.core.outbox.models import Notification
from apps.core.outbox.outcomes import STYLES, Outcome, Style
from apps.core.outbox.services import NOTIFICATIONS, Notice, notify, remove
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import require_room

PATH = "/v1ae"
ROUTES = (PROSE, XSD)
DOWNLINK, MAPPING, GROUP, REPORT = "v1ae downlink", "v1ae mapping", "v1ae group", "v1ae report"


def write_frame(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, str, str] | None:
    written = _request(device, delivery_id, frame)
    return (device.route_uri, *written) if written else None


def _request(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, str] | None:
    if frame["type"] == "downlink":
        return DOWNLINK, documents.write(device.route, _downlink(device.ue_id, delivery_id, frame))
    if frame["type"] != "group":
        return None
    names = [("group-definition", frame["definition"]), ("group-leader-id", frame["leaderId"])]
    if device.route == XSD:
        names.reverse()
    info: Part = ("dynamic-group-info", [("dynamic-group-id", frame["groupId"]), *names])
    if frame["active"] and frame["leaderId"] == device.ue_id:  # Clause 6.8.1
        mapping: Part = ("layer2-group-id-mapping", [info, ("prose-layer2-group-id", frame["layer2GroupId"])])
        return MAPPING, documents.write(device.route, mapping)
    # Clause 6.8.4. The standard has no way to say that a group has ended.
    more = [("x:layer2-group-id", frame["layer2GroupId"]), ("x:active", str(frame["active"]).lower())]
    return GROUP, documents.write(device.route, ("dynamic-group-info-update-indication", [info, *more]))


def _downlink(ue_id: str, delivery_id: int, frame: dict[str, Any]) -> Part:
    """Clauses 6.5.2.4 and 6.5.2.5. A message has no id, so its report URI tells it from the others."""
    report_uri = f"{settings.VAE_API_ROOT}{PATH}/reports/{delivery_id}?{urlencode({'ue': ue_id})}"
    children: list[Part] = [
        ("V2X-group-id", frame["groupId"]) if "groupId" in frame else ("V2X-UE-id", ue_id),
        ("payload", frame["payload"]),
        ("V2X-service-id", frame["serviceId"]),
        *([("geo-id", frame["geoId"])] if "geoId" in frame else []),
        ("message-reception-ind", "true"),
        ("message-reception-uri", report_uri),
    ]
    return "message-info", children


def _refusal_in(root: Element) -> str:
    """Reads a report in the form of clause 6.5.1.3 or of clause 6.5.2.2. Empty means success."""
    report, *_ = (*root.all("reception-report"), *root.all("message-info"), root)
    return "" if serializers.Report.read(report.values())["result"] == "success" else "It reported failure"


def receive_report(principal: Principal, ue_id: str, delivery_id: int, root: Element) -> None:
    owners.require(principal, ue_id, "query ue")
    refusal = _refusal_in(root)
    if not handovers.was_handed(ue_id, delivery_id, DOWNLINK):
        raise Problem(404, "No such message was sent to this vehicle.", "RESOURCE_NOT_FOUND")
    deliveries.record_answers([deliveries.Answer(delivery_id, ue_id, refusal)])


def answered(outcomes: list[Outcome]) -> None:
    answers = []
    for outcome in outcomes:
        job = outcome.job
        try:
            if not outcome.sent:
                refusal = outcome.result
            else:
                refusal = _refusal_in(documents.parse(outcome.body)) if job.kind == DOWNLINK else ""
        except Problem:
            continue  # The answer holds no report, so one may follow in a request.
        answers.append(deliveries.Answer(job.delivery_id or 0, job.subject, refusal))
    if answers:
        deliveries.record_answers(answers)


def report_uplink(principal: Principal, ue_id: str, uri: str, document: str) -> None:
    require_room(NOTIFICATIONS, principal.client_id)
    expires_at = timezone.now() + timedelta(seconds=settings.VAE_UPLINK_LIFETIME)
    notify(
        Notice(principal.client_id, uri, REPORT, document, expires_at, subject=_reports_to(ue_id), final=True)
    )


def _reports_to(ue_id: str) -> str:
    return f"report to {ue_id}"


@erasure.step
def erase_reports(ue_id: str) -> int:
    reports = Notification.objects.filter(subject=_reports_to(ue_id), kind=REPORT)
    receivers = list(reports.values_list("receiver", flat=True).distinct())
    return remove(reports) + erasure.remove_unused_receivers(receivers)


handovers.ROUTES.update(dict.fromkeys(ROUTES, write_frame))
# No grace time: a vehicle's 401, 403 or 404 is its own refusal, and its next messages must not wait for that.
STYLES.update(
    {
        DOWNLINK: Style("POST", MEDIA_TYPE, answered, refusals=()),
        MAPPING: Style("PUT", MEDIA_TYPE, answered, refusals=()),
        GROUP: Style("POST", MEDIA_TYPE, answered, refusals=()),
        REPORT: Style("POST", MEDIA_TYPE, refusals=()),
    }
)
