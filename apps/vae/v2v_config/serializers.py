from typing import Any

from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.vae.qos import AppplicationQosRequirement


class V2vConfigurationData(DataType):
    """Names a groupId, a serviceId or both. With both, it is for the vehicles that are in both."""

    groupId = fields.Identifier()
    serviceId = fields.Identifier()
    canUeIds = fields.Array(fields.Identifier(), 256, least=1, help_text="Candidate relays, the best first.")
    appQosReq = AppplicationQosRequirement(required=False)
    suppFeat = fields.SupportedFeatures()

    def validate(self, document: dict[str, Any]) -> dict[str, Any]:
        if "serviceId" not in document:  # TS 23.286 clause 9.17.2.1
            fields.require(document, ["groupId"], "unless serviceId is given")
        return document
