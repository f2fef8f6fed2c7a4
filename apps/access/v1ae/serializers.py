"""The children of each request element (TS 24.486 clause 8.5), in lower case."""

from typing import Any

from apps.core.devices.services.registry import MAX_SERVICES, MAX_SUBSCRIBED_AREAS
from apps.core.outbox.fields import OutboundUri
from apps.core.sbi import fields
from apps.core.sbi.serializers import HyphenatedType

MAX_PAYLOADS = 64


class Word(fields.Enumeration):
    def to_internal_value(self, data: Any) -> str:
        return super().to_internal_value(data.lower())


class Payload(fields.Payload):
    def to_internal_value(self, data: Any) -> str:
        return super().to_internal_value("".join(data.split()))  # XML tools wrap base64 into lines.


class FromVehicle(HyphenatedType):
    v2x_ue_id = fields.Identifier(required=True)


class Registration(FromVehicle):
    reception_uri = OutboundUri(required=True)
    v2x_service_id = fields.Array(fields.Identifier(), MAX_SERVICES, required=True)


class DeRegistration(FromVehicle):
    v2x_service_id = fields.Array(fields.Identifier(), MAX_SERVICES)


class InArea(FromVehicle):
    geo_id = fields.Identifier(required=True)


class LocationTracking(InArea):
    operation = Word("subscribe", "unsubscribe", required=True)


class Uplink(FromVehicle):
    payload = fields.Array(Payload(), MAX_PAYLOADS, required=True)
    v2x_service_id = fields.Identifier(required=True)
    geo_id = fields.Array(fields.Identifier(), MAX_SUBSCRIBED_AREAS)
    message_reception_ind = fields.String()
    message_reception_uri = OutboundUri()


class GroupMember(FromVehicle):
    group_scope = Word("joined", "left", required=True)


class IdList(HyphenatedType):
    dynamic_group_id = fields.Identifier(required=True)
    group_member_id = fields.Array(GroupMember(), 256, required=True)


class Report(HyphenatedType):
    result = Word("success", "failure", "fail", required=True)
