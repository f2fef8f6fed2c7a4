from apps.core.outbox.subscribers import NotifiedData
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.vae.qos import AppplicationQosRequirement

ESTABLISHMENT, UPDATE = "ESTABLISHMENT", "UPDATE"


class SessionOrientedData(NotifiedData):
    ueId = fields.Identifier(required=True, help_text="It cannot be changed.")
    serviceId = fields.Identifier(required=True, help_text="It cannot be changed.")
    appSerId = fields.Identifier(required=True)
    appQosReq = AppplicationQosRequirement(required=False)


class SessionOrientedState(SessionOrientedData):
    failureCause = fields.String(help_text="Extension: only once the session has failed or ended.")


class SessionNotification(DataType):
    resourceUri = fields.String(required=True)
    action = fields.Enumeration(ESTABLISHMENT, UPDATE, required=True)
    result = fields.Enumeration("SUCCESS", "FAIL", required=True)


class Hangup(DataType):
    sessionId = fields.Identifier(required=True)
