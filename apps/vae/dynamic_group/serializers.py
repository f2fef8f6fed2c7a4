"""The data types of TS 29.486 clause 6.4.6."""

from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType

MAX_MEMBERS = 10_000


class GroupConfigurationData(NotifiedData):
    groupId = fields.Identifier(required=True)
    definition = fields.String(required=True, limit=4096, help_text="Passed on to the members.")
    leaderId = fields.Identifier(required=True)
    duration = fields.Expiry(help_text="When the group dissolves.")


class DynamicGroupNotification(DataType):
    resourceUri = fields.String(required=True)
    joinedUeIds = fields.Array(fields.Identifier(), MAX_MEMBERS)
    leftUeIds = fields.Array(fields.Identifier(), MAX_MEMBERS)
