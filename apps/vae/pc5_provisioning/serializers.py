from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.vae.qos import AppplicationQosRequirement


class PlmnId(DataType):
    mcc = fields.Pattern("[0-9]{3}", "must be 3 digits", required=True)
    mnc = fields.Pattern("[0-9]{2,3}", "must be 2 or 3 digits", required=True)


class ProvisioningRequirement(NotifiedData):
    """Names exactly one of ueId and groupId."""

    ueId = fields.Identifier()
    groupId = fields.Identifier()
    serviceId = fields.Identifier(required=True)
    appQosReq = AppplicationQosRequirement(required=False)
    plmnList = fields.Array(PlmnId(), 256, least=1)


class ProvisioningNotification(DataType):
    resourceUri = fields.String(required=True)
    result = fields.Enumeration("SUCCESS", "FAIL", required=True)
