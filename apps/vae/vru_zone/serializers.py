from typing import Any

from apps.core.devices.models import UeType
from apps.core.outbox.fields import OutboundUri
from apps.core.sbi import fields
from apps.core.sbi.areas import GeographicArea
from apps.core.sbi.serializers import DataType
from apps.vae.qos import AppplicationQosRequirement

MAX_NAMED = 1000
ITS_AIDS = {"VAM": "638", "CAM": "36", "DENM": "37", "BSM": "32", "CPM": "639"}
DIRECTIONS = ("NORTH", "NORTHEAST", "EAST", "SOUTHEAST", "SOUTH", "SOUTHWEST", "WEST", "NORTHWEST")


class VRUZoneInfo(DataType):
    ueTypes = fields.Array(fields.Enumeration(*UeType.values), 16, least=1, required=True)
    zoneType = fields.Enumeration("STATIC", "DYNAMIC", required=True)


class VRUAppReqs(DataType):
    supportedMsgs = fields.Array(fields.Enumeration(*ITS_AIDS), 16, least=1)
    appQosReq = AppplicationQosRequirement(required=False)

    def validate(self, wishes: dict[str, Any]) -> dict[str, Any]:
        fields.require(wishes, [] if wishes else ["supportedMsgs"], "unless appQosReq is given")
        return wishes


class TimeValidity(DataType):
    startTime = fields.DateTime()
    endTime = fields.Expiry()

    def validate(self, times: dict[str, Any]) -> dict[str, Any]:
        fields.require(times, [] if times else ["endTime"], "unless startTime is given")
        if len(times) == 2 and times["endTime"] <= times["startTime"]:
            fields.incorrect("must be after startTime", "endTime")
        return times


class VRUZoneMngtSubsc(DataType):
    requestorId = fields.Identifier(required=True)
    ueIdsList = fields.Array(fields.Identifier(), MAX_NAMED, least=1, help_text="Default: any device.")
    vruZoneInfo = VRUZoneInfo()
    vruAppReqs = VRUAppReqs()
    notifUri = OutboundUri(required=True)
    vruZoneId = fields.Identifier(help_text="Default: the subscription's id. It cannot be changed.")
    areaOfInterest = GeographicArea(required=False, help_text="Required here.")
    timeValidity = TimeValidity(required=False)
    suppFeat = fields.SupportedFeatures()

    def validate(self, zone: dict[str, Any]) -> dict[str, Any]:
        fields.require(zone, ["areaOfInterest"])
        return zone


class VRUZoneMngtSubscPatch(DataType):
    ueIdsList = fields.Array(fields.Identifier(), MAX_NAMED, least=1, allow_null=True)
    vruZoneInfo = VRUZoneInfo(required=False)
    vruAppReqs = VRUAppReqs(required=False)
    notifUri = OutboundUri()
    areaOfInterest = GeographicArea(required=False, allow_null=True, help_text="Replaced as a whole.")
    timeValidity = TimeValidity(required=False)


class EnterLeaveInfo(DataType):
    time = fields.DateTime(required=True)
    duration = fields.Integer(
        0, fields.LARGEST, help_text="Only for an entry: the seconds to cross the zone, or 0 if unknown."
    )


class MobilityInfo(DataType):
    speed = fields.Number(0, 1000, help_text="In m/s.")
    direction = fields.Enumeration(*DIRECTIONS)


class EnterLeaveNotif(DataType):
    groupId = fields.Identifier(help_text="Never sent.")
    ueId = fields.Identifier()
    vruZoneInfo = VRUZoneInfo()
    vruZoneId = fields.Identifier(required=True)
    enterLeaveInfo = EnterLeaveInfo()
    mobilityInfo = MobilityInfo(required=False)
