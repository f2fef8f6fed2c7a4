"""What we send to a vehicle's reception-uri, by way of the outbox, and what its answers mean."""

import contextlib
from collections.abc import Callable
from typing import Any
from urllib.parse import urlencode

from django.conf import settings

from apps.access.link.awareness.messages import is_relayed
from apps.access.v1ae import documents, serializers
from apps.access.v1ae.documents import MEDIA_TYPE, PROSE, XSD, Element, Part
from apps.core.clients.principals import Principal
from apps.core.devices.kinds import Writer
from apps.core.devices.models import Device
from apps.core.devices.services import deliveries, handovers, owners
from apps.core.outbox.outcomes import Outcome, Style
from apps.core.sbi.problems import Problem

PATH = "/v1ae"
ROUTES = (PROSE, XSD)
# Kinds of request, by what answers them. For a NOTICE and any other kind, a 2xx does.
DOWNLINK = "v1ae downlink"  # A reception report, in the response or later.
PROCEDURE = "v1ae procedure"  # A `result` or `acknowledgement` in the response.
NOTICE = "v1ae notice"
YES = ("success", "sucess", "accept", "yes")  # The second is the XSD's.

# Takes the device, the delivery's id and its frame. Gives the request's kind and its element,
# or None if that device cannot be sent it.
Builder = Callable[[Device, int, dict[str, Any]], tuple[str, Part] | None]


def requests(build: Builder) -> dict[str, Writer]:
    """For a `DeliveryKind`: its request in either spelling."""

    def write(device: Device, delivery_id: int, frame: dict[str, Any]) -> tuple[str, str, str] | None:
        built = build(device, delivery_id, frame)
        return built and (device.route_uri, built[0], documents.write(device.route, built[1]))

    return dict.fromkeys(ROUTES, write)


def style(method: str = "POST") -> Style:
    """With no grace time: a vehicle's 401, 403 or 404 is its own refusal, so nothing waits for it."""
    return Style(method, MEDIA_TYPE, answered, refusals=())


def report_uri(ue_id: str, delivery_id: int) -> str:
    """A message has no id, so this tells its report from the others."""
    return f"{settings.VAE_API_ROOT}{PATH}/reports/{delivery_id}?{urlencode({'ue': ue_id})}"


def _refusal_in(root: Element) -> str:
    """Reads a report in the form of clause 6.5.1.3 or of clause 6.5.2.2. Empty means success."""
    report, *_ = (*root.all("reception-report"), *root.all("message-info"), root)
    result = serializers.Report.read(serializers.values_for(serializers.Report, report))["result"]
    return "" if result == "success" else "It reported failure"


def receive_report(principal: Principal, ue_id: str, delivery_id: int, root: Element) -> None:
    owners.require(principal, ue_id, "query ue")
    refusal = _refusal_in(root)
    if is_relayed(delivery_id):
        return
    if not handovers.was_handed(ue_id, delivery_id, DOWNLINK):
        raise Problem(404, "No such message was sent to this vehicle.", "RESOURCE_NOT_FOUND")
    deliveries.record_answers([deliveries.Answer(delivery_id, ue_id, refusal)])


def _refusal_of_procedure(body: bytes) -> str:
    """A vehicle ignores an element that it does not know (clause 8.7), so a bare 2xx is no consent."""
    with contextlib.suppress(Problem):
        for element in documents.parse(body).children:
            for word in (*element.all("result"), *element.all("acknowledgement")):
                return "" if word.text.lower() in YES else f"It answered {word.text[:20]!r}"
    return "Its answer holds no result"


def answered(outcomes: list[Outcome]) -> None:
    answers = []
    for outcome in outcomes:
        job = outcome.job
        try:
            if not outcome.sent:
                refusal = outcome.result
            elif job.kind == PROCEDURE:
                refusal = _refusal_of_procedure(outcome.body)
            else:
                refusal = _refusal_in(documents.parse(outcome.body)) if job.kind == DOWNLINK else ""
        except Problem:
            continue  # The answer holds no report, so one may follow in a request.
        answers.append(deliveries.Answer(job.delivery_id or 0, job.subject, refusal))
    if answers:
        deliveries.record_answers(answers)


STYLE = style()
