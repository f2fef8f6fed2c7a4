"""The data types of TS 29.486 clause 6.3.6."""

from django.conf import settings

from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType


class ApplicationRequirement(DataType):
    serviceLevel = fields.Enumeration(*settings.VAE_NRM_QOS, help_text="Default: MEDIUM.")


class ApplicationRequirementData(NotifiedData):
    """Names exactly one of ueId and groupId."""

    ueId = fields.Identifier()
    groupId = fields.Identifier()
    serviceId = fields.Identifier(required=True)
    appRequirement = ApplicationRequirement()
    duration = fields.Expiry(help_text="When it is released.")


class AppReqNotification(DataType):
    resourceUri = fields.String(required=True)
    result = fields.Enumeration("SUCCESSFUL", "FAILURE", required=True)


class NrmNotification(DataType):
    """What we use of the NRM server's TestNotification and UserPlaneNotification (TS 29.549)."""

    subscription = fields.String(limit=2048)
    notifId = fields.String(limit=2048)
