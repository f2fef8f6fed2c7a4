"""The data types of TS 29.486 clause 6.1.6."""

from apps.core.outbox.fields import OutboundUri
from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import areas, fields
from apps.core.sbi.serializers import DataType

GEO_ID = "A named area, qk: and a quadkey, a circle such as geo:48.84,2.24;u=500, or a subscribed name."
RESULT = {"type": "string", "enum": ["SUCCESS", "FAIL"]}


class MessageDeliverySubscriptionData(NotifiedData):
    appSerId = fields.Identifier(required=True)
    serviceId = fields.Identifier(required=True)
    geoId = areas.GeoId(help_text=GEO_ID)


class MsgDelSubscDataPatch(DataType):
    geoId = areas.GeoId(allow_null=True, help_text="null removes it.")
    notifUri = OutboundUri()


class DownlinkMessageDeliveryData(DataType):
    """Names a ueId or a groupId, which an area narrows. As an extension it may name an area alone."""

    ueId = fields.Identifier()
    groupId = fields.Identifier()
    geoId = areas.GeoId(help_text=f"{GEO_ID} Default: the subscription's.")
    geoArea = areas.GeographicArea(required=False, help_text="Extension: any shape, in place of a geoId.")
    serviceId = fields.Identifier(help_text="Default: the subscription's.")
    payload = fields.Payload(required=True)
    duration = fields.Expiry(help_text="When it expires. Default: in 10 minutes.")
    receptionRepReq = fields.Boolean(help_text="Default: true.")
    notifUri = OutboundUri(help_text="For the reception report. Default: the subscription's.")
    suppFeat = fields.SupportedFeatures()


class Progress(DataType):
    acknowledged = fields.Integer(0, 2**31 - 1, required=True)
    refused = fields.Integer(0, 2**31 - 1, required=True)


class DownlinkMessageDeliveryState(DownlinkMessageDeliveryData):
    """A delivery as GET shows it."""

    progress = Progress(required=False, help_text="Extension: the vehicles that have answered so far.")


class Position(DataType):
    lat = fields.Number(-90, 90, required=True)
    lon = fields.Number(-180, 180, required=True)
    speed = fields.Number(0, 1000, help_text="In m/s.")
    heading = fields.Number(0, 360)
    time = fields.DateTime(required=True)


class UplinkMessageDeliveryData(DataType):
    resourceUri = fields.String(required=True)
    ueId = fields.Identifier(required=True)
    serviceId = fields.Identifier()
    geoId = fields.Identifier()
    payload = fields.Payload(required=True)
    position = Position(
        required=False,
        help_text="Extension, for a client with the right to positions: where the sender was, if fresh.",
    )
