from django.http import HttpRequest, HttpResponse
from drf_spectacular.utils import OpenApiExample, OpenApiParameter

from apps.core.clients.models import Role
from apps.core.sbi import fields, responses
from apps.core.sbi.openapi import Api
from apps.core.sbi.views import ApiView
from apps.vae.service_continuity import services
from apps.vae.service_continuity.serializers import V2xServiceInfo

SERVICE_ID = fields.Identifier(required=True)
SUPP_FEAT = fields.SupportedFeatures()


class GeoAreaView(ApiView):
    roles = (Role.APP, Role.PEER)

    @Api("VAE_ServiceContinuity").operation(
        "QueryServiceContinuity",
        "Ask whether a service is offered in an area",
        response=V2xServiceInfo,
        parameters=[
            OpenApiParameter("service-id", str, required=True, examples=[OpenApiExample("DENM", "37")]),
            OpenApiParameter("supp-feat", str, description="This API has no features, so the answer is 0."),
        ],
        errors={400: "A query parameter is wrong.", 404: "The service is not offered there."},
    )
    def get(self, request: HttpRequest, geoId: str) -> HttpResponse:
        info = services.query(self.principal, geoId, self.query("service-id", SERVICE_ID))
        asked = self.query("supp-feat", SUPP_FEAT) is not None
        return responses.json_response(info | ({"suppFeat": "0"} if asked else {}))
