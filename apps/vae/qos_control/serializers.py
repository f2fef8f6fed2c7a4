from typing import Any

from apps.core.outbox.fields import OutboundUri
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.vae.qos_control.models import LEVELS

MAX_LISTED = 1000  # In one notification.


class V2xTarget(DataType):
    """Names exactly one of the three."""

    groupId = fields.Identifier()
    serviceId = fields.Identifier()
    ueId = fields.Identifier()

    def validate(self, target: dict[str, Any]) -> dict[str, Any]:
        fields.require(target, [] if target else ["ueId"], "unless groupId or serviceId is given")
        if len(target) > 1:
            fields.malformed("must name only one of ueId, groupId and serviceId")
        return target


class ServAdaptQoSCtrlSubsc(DataType):
    subscTarget = V2xTarget()
    notifUri = OutboundUri(required=True, help_text="Gets the suffixes /req-qos-adapt and /qos-change.")
    suppFeat = fields.SupportedFeatures()


class ServAdaptQoSCtrlSubscPatch(DataType):
    subscTarget = V2xTarget(required=False, help_text="Replaced as a whole.")
    notifUri = OutboundUri()


class QoSChangeInfo(DataType):
    loa = fields.Enumeration(*LEVELS)


class QoSChangeReport(DataType):
    ueIdsList = fields.Array(fields.Identifier(), MAX_LISTED, least=1)
    serviceId = fields.Identifier()


class AdaptReport(QoSChangeReport):
    qosChangeInfo = QoSChangeInfo()


class AdaptNotif(DataType):
    subscriptionId = fields.String(required=True)
    adaptReports = fields.Array(AdaptReport(), MAX_LISTED, least=1, required=True)


class QoSChangeNotif(DataType):
    subscriptionId = fields.String(required=True)
    reports = fields.Array(QoSChangeReport(), MAX_LISTED, least=1)


class AdaptFeedback(DataType):
    ueIdsList = fields.Array(fields.Identifier(), 100_000, least=1, required=True)
    serviceId = fields.Identifier()


class AdaptNotifResp(DataType):
    result = fields.Enumeration("POSITIVE", "NEGATIVE", required=True)
    adaptFeedbacks = fields.Array(AdaptFeedback(), MAX_LISTED, least=1, help_text="Default: all reported.")
