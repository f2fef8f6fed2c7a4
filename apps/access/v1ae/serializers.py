"""The children of each request element (TS 24.486 clause 8.5), in lower case."""

import contextlib
from typing import Any

from apps.access.link.frames import MAX_ACCEPTED
from apps.access.v1ae.documents import Element
from apps.core.devices.services.registry import MAX_SERVICES, MAX_SUBSCRIBED_AREAS
from apps.core.outbox.fields import OutboundUri
from apps.core.sbi import fields, problems
from apps.core.sbi.serializers import HyphenatedType


class Word(fields.Enumeration):
    def to_internal_value(self, data: Any) -> str:
        return super().to_internal_value(data.lower())


class Degrees(fields.Number):
    def to_internal_value(self, data: Any) -> float:
        with contextlib.suppress(ValueError):
            data = float(data)
        return super().to_internal_value(data)


class FromVehicle(HyphenatedType):
    v2x_ue_id = fields.Identifier(required=True)


class Registration(FromVehicle):
    reception_uri = OutboundUri(required=True)
    v2x_service_id = fields.Array(fields.Identifier(), MAX_SERVICES, required=True)
    accepts = fields.Array(fields.Identifier(), MAX_ACCEPTED)  # Ours.


class DeRegistration(FromVehicle):
    v2x_service_id = fields.Array(fields.Identifier(), MAX_SERVICES)


class InArea(FromVehicle):
    geo_id = fields.Identifier(required=True)


class LocationTracking(FromVehicle):
    geo_id = fields.Array(fields.Identifier(), MAX_SUBSCRIBED_AREAS, required=True)
    operation = Word("subscribe", "unsubscribe", required=True)


class PositionInfo(FromVehicle):
    latitude = Degrees(-90, 90, required=True)
    longitude = Degrees(-180, 180, required=True)


class Report(HyphenatedType):
    result = Word("success", "failure", "fail", required=True)


def values_for(data_type: type[HyphenatedType], element: Element, *repeated: str) -> dict[str, Any]:
    """Gives the element's values, and refuses two different ones where the type takes only one."""
    for name, texts in element.texts().items():
        if name not in repeated and len(set(texts)) > 1 and name in data_type().fields:
            reason = f"may have only one value in {element.name}"
            raise problems.invalid("MANDATORY_IE_INCORRECT", {f"/{name}": reason})
    return element.values(*repeated)
