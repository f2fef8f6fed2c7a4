from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_POST
from drf_spectacular.utils import extend_schema_view

from apps.core.sbi import codec, responses
from apps.core.sbi.openapi import Api
from apps.core.sbi.views import JSON, ApiView, ResourceView, read_body
from apps.vae.file_distribution import broadcast, services
from apps.vae.file_distribution.models import FileDistribution
from apps.vae.file_distribution.serializers import FileDistributionData, XmbNotification

api = Api("VAE_FileDistribution")

MAP_TILE = {
    "serviceClass": "hd-map",
    "geoArea": {
        "shape": "POINT_UNCERTAINTY_CIRCLE",
        "point": {"lon": 11.56, "lat": 48.16},
        "uncertainty": 2000,
    },
    "maxBitrate": "2 Mbps",
    "maxDelay": 500,
    "fileLists": [
        {
            "fileUri": "http://127.0.0.1:9001/tile.bin",
            "fileDisplayUri": "map:tile-12",
            "fileEarFetchTime": "2020-01-01T00:00:00Z",
            "fileLatFetchTime": "2099-01-01T00:00:00Z",
            "completionTime": "2099-01-01T00:00:00Z",
            "keepUpdateInterval": 0,
            "fileStatus": "PENDING",
        }
    ],
}


class DistributionsView(ApiView):
    @api.operation(
        "CreateFileDistributions",
        "Send files to the vehicles in an area",
        status=201,
        request=FileDistributionData,
        response=FileDistributionData,
        examples={"A map tile": MAP_TILE},
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return responses.created(services.distribute(self.principal, self.body(FileDistributionData)))


@extend_schema_view(
    get=api.operation(
        "ReadIndividualFileDistribution", "Read each file's status", response=FileDistributionData
    ),
    delete=api.operation("DeleteFileDistribution", "Stop a distribution and remove its files", status=204),
)
class DistributionView(ResourceView):
    model = FileDistribution


@require_POST
def xmb_callback(request: HttpRequest, secret: str) -> HttpResponse:
    broadcast.notified(secret, XmbNotification.read(codec.read_object(read_body(request, JSON))))
    return responses.json_response({})  # xMB asks for 200.
