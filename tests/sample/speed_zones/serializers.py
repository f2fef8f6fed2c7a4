from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import fields
from apps.core.sbi.areas import GeographicArea
from apps.core.sbi.serializers import DataType


class ZoneData(NotifiedData):
    geoArea = GeographicArea()
    limit = fields.Integer(5, 300, required=True)
    staleAfter = fields.Integer(1, 3600, help_text="Seconds until a disconnected vehicle has left.")


class ZonePatch(DataType):
    geoArea = GeographicArea(required=False)
    limit = fields.Integer(5, 300)


class Objection(DataType):
    zoneId = fields.Identifier(required=True)
    text = fields.String(required=True, limit=200)
