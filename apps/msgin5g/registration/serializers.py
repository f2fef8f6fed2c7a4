"""The data types of TS 29.538 clause 8.1.5."""

from typing import Any

from apps.core.outbox.fields import OutboundUri
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType, ProblemDetails


def _texts() -> fields.Array:
    return fields.Array(fields.String(limit=1024), 256, least=1)


class ASProfile(DataType):
    appName = fields.String(limit=1024)
    appProviders = _texts()
    appSenarios = _texts()
    appCategory = fields.String(limit=1024)
    asStatus = fields.String(limit=1024)

    def to_internal_value(self, data: Any) -> dict[str, Any]:
        """The text of the standard spells it appScenarios, and its OpenAPI file appSenarios."""
        if isinstance(data, dict) and "appScenarios" in data and data.get("appSenarios", []) == []:
            data = data | {"appSenarios": data["appScenarios"]}
        return super().to_internal_value(data)


class ASRegistration(DataType):
    asSvcId = fields.Identifier(required=True)
    appId = fields.Identifier()
    targetUri = OutboundUri(help_text="Gets its messages and reports. Without one, it can only send.")
    reqExprTime = fields.Expiry()
    exGroupList = fields.Array(
        fields.Identifier(), 1000, least=1, help_text="Stored, which is all that clause 5.2.2.2.2 asks."
    )
    asProf = ASProfile(required=False)


class ASRegistrationAck(DataType):
    asSvcId = fields.Identifier(required=True)
    result = ProblemDetails()
    regExprTime = fields.DateTime()
