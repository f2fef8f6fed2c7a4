from uuid import UUID

from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_POST
from drf_spectacular.utils import extend_schema_view

from apps.core.sbi import codec, responses
from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, TEST_NOTIFICATION, Api, callback, example_uri
from apps.core.sbi.views import JSON, ApiView, ResourceView, read_body
from apps.vae.app_requirement import nrm, services
from apps.vae.app_requirement.models import REQUIREMENTS, ApplicationRequirement
from apps.vae.app_requirement.serializers import (
    ApplicationRequirementData,
    AppReqNotification,
    NrmNotification,
)

api = Api("VAE_ApplicationRequirement")

HIGH = {
    "ueId": "car-7",
    "serviceId": "37",
    "appRequirement": {"serviceLevel": "HIGH"},
    "notifUri": EXAMPLE_NOTIF_URI,
}
OUTCOME = {"resourceUri": example_uri(REQUIREMENTS), "result": "SUCCESSFUL"}


class RequirementsView(ApiView):
    @api.operation(
        "CreateApplicationRequirement",
        "Ask for a service level for a vehicle or a group",
        status=201,
        request=ApplicationRequirementData,
        response=ApplicationRequirementData,
        examples={"One vehicle": HIGH},
        callbacks=[
            callback("NotifyNetworkResource", "The outcome", AppReqNotification, OUTCOME),
            TEST_NOTIFICATION,
        ],
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return responses.created(services.reserve(self.principal, self.body(ApplicationRequirementData)))


@extend_schema_view(
    get=api.operation(
        "ReadApplicationRequirement", "Read a requirement", response=ApplicationRequirementData
    ),
    delete=api.operation("DeleteApplicationRequirement", "Release a requirement", status=204),
)
class RequirementView(ResourceView):
    model = ApplicationRequirement


@require_POST
def nrm_callback(request: HttpRequest, reservation_id: UUID) -> HttpResponse:
    """Only the NRM server knows the id, which is what authenticates it."""
    notification = NrmNotification.read(codec.read_object(read_body(request, JSON)))
    nrm.notified(reservation_id, notification.get("subscription") or notification.get("notifId", ""))
    return responses.no_content()
