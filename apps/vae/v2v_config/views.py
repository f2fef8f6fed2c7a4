from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import Api
from apps.core.sbi.views import CollectionView, EditableResourceView
from apps.vae.v2v_config import services
from apps.vae.v2v_config.models import V2vConfiguration
from apps.vae.v2v_config.serializers import V2vConfigurationData

api = Api("VAE_V2VConfigRequirement")

WITH_RELAYS = {"serviceId": "37", "canUeIds": ["car-7", "car-8"], "appQosReq": {"pqi": 21}}


@extend_schema_view(
    post=api.operation(
        "CreateV2VConfiguration",
        "Configure groupcast and broadcast between vehicles",
        status=201,
        request=V2vConfigurationData,
        response=V2vConfigurationData,
        examples={"With relays": WITH_RELAYS},
    )
)
class ConfigurationsView(CollectionView):
    model, data_type, revise = V2vConfiguration, V2vConfigurationData, staticmethod(services.revise)


@extend_schema_view(
    get=api.operation("ReadV2VConfiguration", "Read a configuration", response=V2vConfigurationData),
    put=api.operation(
        "UpdateV2VConfiguration",
        "Replace a configuration",
        request=V2vConfigurationData,
        response=V2vConfigurationData,
        examples={"With relays": WITH_RELAYS},
    ),
    delete=api.operation("DeleteV2VConfiguration", "Withdraw a configuration", status=204),
)
class ConfigurationView(EditableResourceView):
    model, data_type, revise = V2vConfiguration, V2vConfigurationData, staticmethod(services.revise)
