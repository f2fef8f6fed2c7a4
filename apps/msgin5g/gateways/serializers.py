"""The data types of TS 29.538 clauses 9.1.5, 9.2.5 and 9.3.5."""

from typing import Any

from apps.core.sbi import fields
from apps.msgin5g.delivery.serializers import MessageContent, require_type
from apps.msgin5g.registration.addresses import Address
from apps.msgin5g.registration.party import AS, BC, UE


class L3gMessageDelivery(MessageContent):
    def validate(self, message: dict[str, Any]) -> dict[str, Any]:
        require_type(message, "oriAddr", UE, AS)
        require_type(message, "destAddr", UE)
        return super().validate(message)


class N3gMessageDelivery(L3gMessageDelivery):
    pass


class BgMessageDelivery(MessageContent):
    destAddr = Address(
        required=False, help_text="The area. It may be left out if one of the next two is given."
    )
    grpSrvId = fields.Identifier(help_text="Only this group's members get it.")
    msgTopic = fields.Identifier(help_text="Only this topic's subscribers get it.")
    priority = fields.Enumeration("HIGH", "MIDDLE", "LOW")

    def validate(self, message: dict[str, Any]) -> dict[str, Any]:
        require_type(message, "oriAddr", UE, AS)
        if "grpSrvId" in message and "msgTopic" in message:
            fields.incorrect("rules out grpSrvId", "msgTopic")
        if "destAddr" in message:
            require_type(message, "destAddr", BC)
        elif not message.keys() & {"grpSrvId", "msgTopic"}:
            fields.require(message, ["destAddr"], "unless grpSrvId or msgTopic is given")
        return super().validate(message)
