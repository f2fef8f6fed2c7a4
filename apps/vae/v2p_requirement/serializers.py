from typing import Any

from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.vae.qos import AppplicationQosRequirement

MAX_WINDOWS = 64
MAX_PARAMETER = 4096


class TimeWindow(DataType):
    startTime = fields.DateTime(required=True)
    stopTime = fields.DateTime(required=True)

    def validate(self, window: dict[str, Any]) -> dict[str, Any]:
        if window["stopTime"] <= window["startTime"]:
            fields.incorrect("must be after startTime", "stopTime")
        return window


class AppTrafficPattern(DataType):
    timeWindows = fields.Array(TimeWindow(), MAX_WINDOWS, least=1, required=True)
    periodicity = fields.Integer(0, fields.LARGEST, help_text="The seconds after which each window repeats.")

    def validate(self, pattern: dict[str, Any]) -> dict[str, Any]:
        longest = max(each["stopTime"] - each["startTime"] for each in pattern["timeWindows"]).total_seconds()
        if longest > pattern.get("periodicity", longest):
            fields.incorrect(f"must be at least the {longest:g} s of the longest window", "periodicity")
        return pattern


class V2pAppReqData(DataType):
    """Names exactly one of serviceId and groupId."""

    requestorId = fields.Identifier(required=True)
    serviceId = fields.Identifier()
    groupId = fields.Identifier()
    v2pQosReqs = AppplicationQosRequirement()
    trafficPattern = AppTrafficPattern()
    paramOverPc5 = fields.String(limit=MAX_PARAMETER, help_text="Passed on as it is.")
    suppFeat = fields.SupportedFeatures()


class V2pAppReqDataPatch(DataType):
    v2pQosReqs = AppplicationQosRequirement(required=False)
    trafficPattern = AppTrafficPattern(required=False)
    paramOverPc5 = fields.String(limit=MAX_PARAMETER, allow_null=True)
