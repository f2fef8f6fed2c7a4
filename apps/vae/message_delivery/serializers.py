"""The data types of TS 29.486 clause 6.1.6."""

from apps.core.outbox.fields import OutboundUri
from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType

GEO_ID = "A named area, or qk: and a quadkey, or a name that vehicles subscribe to."
RESULT = {"type": "string", "enum": ["SUCCESS", "FAIL"]}


class MessageDeliverySubscriptionData(NotifiedData):
    appSerId = fields.Identifier(required=True)
    serviceId = fields.Identifier(required=True)
    geoId = fields.Identifier(help_text=GEO_ID)


class MsgDelSubscDataPatch(DataType):
    geoId = fields.Identifier(allow_null=True, help_text="null removes it.")
    notifUri = OutboundUri()


class DownlinkMessageDeliveryData(DataType):
    """Names a ueId or a groupId, which a geoId narrows. As an extension it may name a geoId alone."""

    ueId = fields.Identifier()
    groupId = fields.Identifier()
    geoId = fields.Identifier(help_text=f"{GEO_ID} Default: the subscription's.")
    serviceId = fields.Identifier(help_text="Default: the subscription's.")
    payload = fields.Payload(required=True)
    duration = fields.Expiry(help_text="When it expires. Default: in 10 minutes.")
    receptionRepReq = fields.Boolean(help_text="Default: true.")
    notifUri = OutboundUri(help_text="For the reception report. Default: the subscription's.")
    suppFeat = fields.SupportedFeatures()


class UplinkMessageDeliveryData(DataType):
    resourceUri = fields.String(required=True)
    ueId = fields.Identifier(required=True)
    serviceId = fields.Identifier()
    geoId = fields.Identifier()
    payload = fields.Payload(required=True)
