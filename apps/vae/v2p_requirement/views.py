from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import Api
from apps.core.sbi.views import MERGE_PATCH, CollectionView, EditableResourceView
from apps.vae.v2p_requirement import services
from apps.vae.v2p_requirement.models import V2pProvisioning
from apps.vae.v2p_requirement.serializers import V2pAppReqData, V2pAppReqDataPatch

api = Api("VAE_V2PApplicationRequirement")

WINDOW = {"startTime": "2030-03-17T17:00:00Z", "stopTime": "2030-03-17T17:00:01Z"}
ONE_IN_TEN = {
    "requestorId": "as-1",
    "serviceId": "37",
    "v2pQosReqs": {"pqi": 58},
    "trafficPattern": {"timeWindows": [WINDOW], "periodicity": 10},
}


@extend_schema_view(
    post=api.operation(
        "CreateV2PAppReqsProv",
        "Add to the schedule of a service's or a group's devices",
        status=201,
        request=V2pAppReqData,
        response=V2pAppReqData,
        examples={"One second in ten": ONE_IN_TEN},
    )
)
class ProvisioningsView(CollectionView):
    model, data_type, revise = V2pProvisioning, V2pAppReqData, staticmethod(services.revise)


@extend_schema_view(
    get=api.operation("GetIndV2pAppReqsProv", "Read a provisioning", response=V2pAppReqData),
    put=api.operation(
        "UpdateIndV2pAppReqsProv",
        "Replace a provisioning",
        request=V2pAppReqData,
        response=V2pAppReqData,
        examples={"One second in ten": ONE_IN_TEN},
    ),
    patch=api.operation(
        "ModifyIndV2pAppReqsProv",
        "Change a provisioning",
        request=V2pAppReqDataPatch,
        response=V2pAppReqData,
        media_type=MERGE_PATCH,
        examples={"Another QoS": {"v2pQosReqs": {"pqi": 23}}},
    ),
    delete=api.operation("DeleteIndV2pAppReqsProv", "Take a provisioning out of the schedule", status=204),
)
class ProvisioningView(EditableResourceView):
    model, data_type, revise = V2pProvisioning, V2pAppReqData, staticmethod(services.revise)
    patch_type = V2pAppReqDataPatch
