from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import Api
from apps.core.sbi.updates import Patch
from apps.core.sbi.views import MERGE_PATCH, CollectionView, EditableResourceView
from tests.sample.speed_zones import services
from tests.sample.speed_zones.models import Zone
from tests.sample.speed_zones.serializers import ZoneData, ZonePatch

api = Api("SpeedZones")


@extend_schema_view(
    post=api.operation("CreateZone", "Set up a zone", status=201, request=ZoneData, response=ZoneData)
)
class ZonesView(CollectionView):
    model, data_type, revise = Zone, ZoneData, staticmethod(services.revise)


@extend_schema_view(
    get=api.operation("ReadZone", "Read a zone", response=ZoneData),
    put=api.operation("ReplaceZone", "Replace a zone", request=ZoneData, response=ZoneData),
    patch=api.operation(
        "ChangeZone", "Change a zone", request=ZonePatch, response=ZoneData, media_type=MERGE_PATCH
    ),
    delete=api.operation("DeleteZone", "End a zone", status=204),
)
class ZoneView(EditableResourceView):
    model = Zone
    data_type, patch_type = ZoneData, ZonePatch
    patch_rules = Patch(whole=["geoArea"], result_type=ZoneData)
    revise = staticmethod(services.revise)
