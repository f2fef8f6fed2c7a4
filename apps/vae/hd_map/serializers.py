from typing import Any

from drf_spectacular.utils import extend_schema_field

from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType

MAX_RANGE = 100_000
MAX_NEARBY = 100


class HdMapDynamicInfoData(NotifiedData):
    ueId = fields.Identifier(required=True, help_text="The host vehicle.")
    range = fields.Integer(0, fields.LARGEST, required=True, help_text=f"In metres, at most {MAX_RANGE}.")

    def validate(self, document: dict[str, Any]) -> dict[str, Any]:
        if document["range"] > MAX_RANGE:
            fields.incorrect(f"must be at most {MAX_RANGE} metres", "range")
        return document


@extend_schema_field({"type": "object"})
class UserLocation(fields.Attribute):
    pass


class NearbyUeInfo(DataType):
    nearbyUeId = fields.Identifier(required=True)
    location = UserLocation(
        required=True, help_text="TS 29.571. eutraLocation.geographicalInformation has the coordinates."
    )
    distance = fields.Integer(0, MAX_RANGE, required=True, help_text="From the host, in metres.")


class HdMapDynamicInfoNotification(DataType):
    resourceUri = fields.String(required=True)
    nearbyUeInfo = fields.Array(
        NearbyUeInfo(),
        MAX_NEARBY + 1,
        least=1,
        required=True,
        help_text="The host, and then the nearest first.",
    )
