"""The frames that a device sends."""

from apps.core.devices.services.registry import MAX_SERVICES
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType

MAX_ACCEPTED = 64


class Envelope(DataType):
    type = fields.String(required=True)
    id = fields.Identifier()


class Register(DataType):
    ueId = fields.Identifier(required=True)
    serviceIds = fields.Array(fields.Identifier(), MAX_SERVICES)
    token = fields.String()
    maxSegmentSize = fields.Integer(4, 2**31 - 1)  # Four bytes hold any one character.
    accepts = fields.Array(fields.Identifier(), MAX_ACCEPTED)


class Position(DataType):
    lat = fields.Number(-90, 90, required=True)
    lon = fields.Number(-180, 180, required=True)
    speed = fields.Number(0, 1000)
    heading = fields.Number(0, 360)
