from functools import partial

from django.contrib.admin.models import ADDITION, CHANGE, LogEntry
from django.core.exceptions import PermissionDenied
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string
from django.urls import path, reverse
from django.views.decorators.http import require_POST

from apps.console import maps
from apps.console.security import needs
from apps.core.devices import wording
from apps.core.devices.models import Delivery
from apps.core.runtime.adminkit import ReasonForm
from apps.core.runtime.adminkit.once import mark_acted, once
from apps.core.sbi.models import EndReason
from apps.core.sbi.problems import Problem
from apps.core.sbi.responses import json_response
from apps.core.sbi.services import end
from apps.vae.message_delivery.map import live, sending
from apps.vae.message_delivery.map.forms import HazardForm, faults_of

VIEW = "message_delivery.view_downlinkmessagedelivery"
SEND = "message_delivery.change_downlinkmessagedelivery"

_once = partial(once, list_url=partial(reverse, "map"))


@needs((VIEW,))
def in_view(request: HttpRequest) -> HttpResponse:
    opened = [int(pk[:18]) for pk in request.GET.getlist("open")[: live.DESCRIBED] if pk.isdecimal()]
    return maps.answer(request, partial(live.in_view, request.user, opened))


@needs((SEND,))
@require_POST
@_once
def send(request: HttpRequest) -> HttpResponse:
    form = HazardForm(request.POST)
    if not form.is_valid():
        return _refused(400, *form.faults())
    try:
        with transaction.atomic():
            delivery = sending.send(form.document())
            what = f"{wording.says(delivery)}, to {wording.recipients(delivery)}"
            _audit(request, delivery, ADDITION, f"Send from the map: {what}")
    except Problem as problem:
        return _refused(problem.status, *faults_of(problem))
    done = f"Sent: {wording.says(delivery)}"
    if not sending.has_vehicles(delivery.service_id):
        done += f". No vehicle has registered for the service “{delivery.service_id}”, so none gets it yet"
    return json_response({"id": delivery.pk, "done": done}, 201)


@needs((VIEW,))
@require_POST
@_once
def withdraw(request: HttpRequest, pk: int) -> HttpResponse:
    if not (kinds := live.permitted(request.user, "change")):
        raise PermissionDenied
    form = ReasonForm(request.POST)
    if not form.is_valid():
        return _refused(400, f"Reason: {form.errors['reason'][0]}")
    with transaction.atomic():
        hazard = live.hazards(live.permitted(request.user, "view")).filter(pk=pk).first()
        if hazard and hazard.kind not in kinds:
            raise PermissionDenied
        if not hazard or not end(hazard, EndReason.REVOKED):
            return _refused(404, "It has already ended.")
        note = ": ".join(filter(None, ["Withdraw from the map", form.cleaned_data["reason"]]))
        _audit(request, hazard, CHANGE, note)
    untold = "" if "expires" in hazard.content else ". It had no duration, so those who got it are not told"
    return json_response({"done": f"Withdrawn: {wording.says(hazard)}{untold}"})


def _refused(status: int, *faults: str) -> HttpResponse:
    return json_response({"errors": faults}, status)


def _audit(request: HttpRequest, delivery: Delivery, flag: int, note: str) -> None:
    mark_acted(request)
    LogEntry.objects.log_actions(request.user.pk, [delivery.specific()], flag, note)  # type: ignore[arg-type]


def controls(request: HttpRequest) -> str:
    context = {"form": HazardForm() if request.user.has_perm(SEND) else None, "sender": sending.NAME}
    return render_to_string("console/hazards.html", context, request)


HAZARDS = maps.OwnLayer(
    "hazards",
    VIEW,
    [path("live.json", in_view), path("send/", send), path("<int:pk>/withdraw/", withdraw)],
    "vae/hazards.js",
    controls,
    lambda request: live.around_newest(request.user),
)
