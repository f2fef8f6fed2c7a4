from typing import Any

from django.conf import settings
from drf_spectacular.utils import extend_schema_field

from apps.core.outbox import egress
from apps.core.sbi import fields


@extend_schema_field({"type": "string", "format": "uri", "maxLength": egress.MAX_URI})
class OutboundUri(fields.String):
    """A URI that we will call."""

    def to_internal_value(self, data: Any) -> str:
        try:
            settings.VAE_EGRESS_ALLOW.check(super().to_internal_value(data))
        except egress.Refused as refusal:
            fields.incorrect(str(refusal))
        return data
