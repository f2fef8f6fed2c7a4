from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, Api, callback
from apps.core.sbi.updates import Patch
from apps.core.sbi.views import MERGE_PATCH, CollectionView, EditableResourceView
from apps.vae.vru_zone import services
from apps.vae.vru_zone.models import VruZone
from apps.vae.vru_zone.serializers import EnterLeaveNotif, VRUZoneMngtSubsc, VRUZoneMngtSubscPatch

api = Api("VAE_VRUZoneManagement")

INFO = {"ueTypes": ["PEDESTRIAN"], "zoneType": "STATIC"}
CIRCLE = {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lat": 48.8584, "lon": 2.2945}, "uncertainty": 50}
SCHOOL = {
    "requestorId": "as-1",
    "vruZoneId": "school",
    "vruZoneInfo": INFO,
    "vruAppReqs": {"supportedMsgs": ["VAM"]},
    "areaOfInterest": CIRCLE,
    "notifUri": EXAMPLE_NOTIF_URI,
}
ENTRY = {
    "ueId": "walker-1",
    "vruZoneId": "school",
    "vruZoneInfo": INFO,
    "enterLeaveInfo": {"time": "2030-03-17T17:00:00Z", "duration": 71},
    "mobilityInfo": {"speed": 1.4, "direction": "NORTH"},
}


@extend_schema_view(
    post=api.operation(
        "CreateVRUZoneMngtSubsc",
        "Set up a zone for vulnerable road users",
        status=201,
        request=VRUZoneMngtSubsc,
        response=VRUZoneMngtSubsc,
        examples={"Around a school": SCHOOL},
        callbacks=[callback("EnterLeaveNotif", "A device has entered or left", EnterLeaveNotif, ENTRY)],
    )
)
class ZonesView(CollectionView):
    shows_positions = True
    model, data_type, revise = VruZone, VRUZoneMngtSubsc, staticmethod(services.revise)


@extend_schema_view(
    get=api.operation("GetIndVRUZoneMngtSubsc", "Read a zone", response=VRUZoneMngtSubsc),
    put=api.operation(
        "UpdateIndVRUZoneMngtSubsc",
        "Replace a zone",
        request=VRUZoneMngtSubsc,
        response=VRUZoneMngtSubsc,
        examples={"Around a school": SCHOOL},
    ),
    patch=api.operation(
        "ModifyIndVRUZoneMngtSubsc",
        "Move or change a zone",
        request=VRUZoneMngtSubscPatch,
        response=VRUZoneMngtSubsc,
        media_type=MERGE_PATCH,
        examples={"A wider circle": {"areaOfInterest": CIRCLE | {"uncertainty": 80}}},
    ),
    delete=api.operation("DeleteIndVRUZoneMngtSubsc", "End a zone", status=204),
)
class ZoneView(EditableResourceView):
    shows_positions = True
    model, data_type, revise = VruZone, VRUZoneMngtSubsc, staticmethod(services.revise)
    patch_type = VRUZoneMngtSubscPatch
    patch_rules = Patch(whole=["areaOfInterest"], result_type=VRUZoneMngtSubsc)
