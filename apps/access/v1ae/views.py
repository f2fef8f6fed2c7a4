from typing import Any

from django.http import HttpRequest, HttpResponse, HttpResponseBase
from drf_spectacular.utils import extend_schema

from apps.access.v1ae import documents, procedures, services
from apps.access.v1ae.documents import MEDIA_TYPE, Element, Part
from apps.core.clients.models import Role
from apps.core.sbi import fields, problems
from apps.core.sbi.problems import Problem
from apps.core.sbi.views import ApiView, read_body

UE = fields.Identifier(required=True)
_MAX_PROCEDURES = 16


@extend_schema(exclude=True)
class VehicleView(ApiView):
    roles = (Role.DEVICE,)
    produces = None

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        if request.method == "POST" and "HTTP_AUTHORIZATION" not in request.META:
            raise Problem(403, problems.unauthenticated("").detail)  # TS 24.547 clause A.2.3
        return super().dispatch(request, *args, **kwargs)

    def document(self) -> Element:
        raw = read_body(self.request, MEDIA_TYPE, "application/xml", "text/xml")
        root = documents.parse(raw, (self.request.content_params or {}).get("charset"))
        if root.name != "vae-info":
            raise problems.malformed("The root element must be VAE-info.")
        return root

    def answer(self, root: Element, part: Part, *more: Part) -> HttpResponse:
        return HttpResponse(documents.write(documents.dialect_of(root), part, *more), MEDIA_TYPE)


class ProcedureView(VehicleView):
    def post(self, request: HttpRequest) -> HttpResponse:
        root, served = self.document(), procedures.by_element()
        known = [child for child in root.children if child.name in served]
        if not 1 <= len(known) <= _MAX_PROCEDURES:
            raise problems.malformed(f"VAE-info must hold 1 to {_MAX_PROCEDURES} of {', '.join(served)}.")
        requests = [procedures.Request(self.principal, documents.dialect_of(root), each) for each in known]
        answers = [procedures.answer(each, served[each.element.name], len(known) == 1) for each in requests]
        return self.answer(root, *answers)


class ReportView(VehicleView):
    def post(self, request: HttpRequest, delivery_id: str) -> HttpResponse:
        root = self.document()
        services.receive_report(self.principal, self.query("ue", UE), int(delivery_id), root)
        return self.answer(root, ("message-info", [procedures.SUCCESS]))
