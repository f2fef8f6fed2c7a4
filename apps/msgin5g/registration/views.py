from django.http import HttpRequest, HttpResponse
from drf_spectacular.utils import extend_schema_view

from apps.core.sbi import responses
from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, Api
from apps.core.sbi.views import ApiView, ResourceView
from apps.msgin5g.registration import models, services
from apps.msgin5g.registration.serializers import ASRegistration, ASRegistrationAck

api = Api("MSGS_ASRegistration")

REGISTERED = {"status": 201, "title": "Created", "detail": "It is registered.", "cause": "REGISTERED"}


class RegistrationsView(ApiView):
    @api.operation(
        "RegisterAS",
        "Register an application server, or update its registration",
        status=201,
        request=ASRegistration,
        response=ASRegistrationAck,
        examples={
            "Billing": {
                "asSvcId": "billing",
                "targetUri": EXAMPLE_NOTIF_URI,
                "asProf": {"appName": "Billing"},
            }
        },
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        registration = services.register(self.principal, self.body(ASRegistration))
        expiry = {"regExprTime": registration.data["reqExprTime"]} if registration.expires_at else {}
        acknowledgement = {"asSvcId": registration.as_svc_id, "result": REGISTERED} | expiry
        return responses.json_response(acknowledgement, 201, {"Location": registration.uri})


@extend_schema_view(
    get=api.operation("ReadASRegistration", "Extension: read a registration", response=ASRegistration),
    delete=api.operation("DeregisterAS", "Deregister", status=204),
)
class RegistrationView(ResourceView):
    model = models.ASRegistration
