"""The data types of TS 29.538 clause 8.2.5, with the conditions in their tables."""

from typing import Any

from django.conf import settings

from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.msgin5g.registration.addresses import Address
from apps.msgin5g.registration.party import AS, UE

MAX_SEGMENTS = 4096
SUCCESS, FAILURE = "REPT_DELY_SUCCESS", "REPT_DELY_FAILED"


class MessageSegmentParameters(DataType):
    segId = fields.Identifier()
    totalSegCount = fields.Integer(1, MAX_SEGMENTS)
    segNumb = fields.Integer(1, MAX_SEGMENTS, help_text="From 1.")
    lastSegFlag = fields.Boolean()

    def validate(self, parameters: dict[str, Any]) -> dict[str, Any]:
        fields.require(parameters, ["segNumb"], "to put the segments in order")
        return parameters


class StoreAndForwardParameters(DataType):
    exprTime = fields.Expiry(help_text="Default: 24 hours from now.")


class Addressed(DataType):
    oriAddr = Address()
    destAddr = Address()
    msgId = fields.Identifier(
        required=True, help_text="Unique for the originator. A repeat is delivered once."
    )


def require_type(document: dict[str, Any], attribute: str, *allowed: str) -> None:
    if document[attribute]["addrType"] not in allowed:
        fields.incorrect(f"must be {' or '.join(allowed)}", f"{attribute}/addrType")


def _require_flag(document: dict[str, Any], flag: str, parameters: str) -> None:
    if parameters in document and not document.get(flag):
        fields.incorrect(f"is allowed only if {flag} is true", parameters)


class MessageContent(Addressed):
    """What a message has on every interface."""

    appId = fields.Identifier()
    delivStReqInd = fields.Boolean()
    payload = fields.String()
    segInd = fields.Boolean()
    segParams = MessageSegmentParameters(required=False)

    def validate(self, message: dict[str, Any]) -> dict[str, Any]:
        _require_flag(message, "segInd", "segParams")
        if message.get("segInd"):
            fields.require(message, ["segParams"], "if segInd is true")
        if len(message.get("payload", "").encode()) > settings.VAE_MAX_MESSAGE:
            fields.incorrect(f"is over the limit of {settings.VAE_MAX_MESSAGE} bytes", "payload")
        return message


class UEMessageDelivery(MessageContent):
    originator = UE
    stoAndFwInd = fields.Boolean(required=True)
    stoAndFwParams = StoreAndForwardParameters(required=False)

    def validate(self, message: dict[str, Any]) -> dict[str, Any]:
        require_type(message, "oriAddr", self.originator)
        _require_flag(message, "stoAndFwInd", "stoAndFwParams")
        return super().validate(message)


class ASMessageDelivery(UEMessageDelivery):
    originator = AS

    priority = fields.Enumeration("HIGH", "MIDDLE", "LOW", help_text="Default: MIDDLE.")
    latency = fields.Integer(
        0, 2**31 - 1, help_text="Milliseconds. A message that leaves later is counted as late."
    )
    notiUrl = fields.String(
        help_text="Gets the reports on this message, if we may call it. Default: the targetUri."
    )


class DeliveryStatusReport(Addressed):
    failureCause = fields.String(limit=1024)
    delivSt = fields.Enumeration(SUCCESS, FAILURE, required=True)

    def validate(self, report: dict[str, Any]) -> dict[str, Any]:
        require_type(report, "oriAddr", UE, AS)
        require_type(report, "destAddr", UE, AS)
        if "failureCause" in report and report["delivSt"] != FAILURE:
            fields.incorrect(f"is allowed only with {FAILURE}", "failureCause")
        return report


class MessageDeliveryAck(DataType):
    oriAddr = Address()
    msgId = fields.Identifier(required=True)
    status = fields.Enumeration("DELY_FAILED", "DELY_STORED", help_text="Absent if it is on its way.")
    failureCause = fields.String()
