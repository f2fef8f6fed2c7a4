"""The data types of TS 29.538 clause 8.3.5. The secCred of Release 18 is dropped as an unknown attribute."""

from typing import Any

from apps.core.outbox.fields import OutboundUri
from apps.core.sbi import fields
from apps.core.sbi.serializers import DataType
from apps.msgin5g.registration.addresses import Address
from apps.msgin5g.registration.party import AS

MAX_TOPICS = 256  # In one request, and for one UE.


class TopicListSubscription(DataType):
    oriAddr = Address()
    destAddr = Address()
    notificationURI = OutboundUri(required=True)
    exprTime = fields.Expiry()
    suppFeat = fields.SupportedFeatures()


class MessagingTopic(DataType):
    msgTopic = fields.Identifier(required=True)
    updateStat = fields.String(required=True, help_text="CREATED or DELETED.")


class TopicListNotification(DataType):
    exprTime = fields.DateTime()
    msgTopics = fields.Array(MessagingTopic(), 100_000, least=1, required=True)


class TopicUnsubscription(DataType):
    oriAddr = Address()
    msgTopics = fields.Array(fields.Identifier(), MAX_TOPICS, least=1, required=True)

    def to_internal_value(self, data: Any) -> dict[str, Any]:
        """Table 8.3.5.2.6-1 has a string for oriAddr, where the OpenAPI file has an Address."""
        if isinstance(data.get("oriAddr"), str):
            address = {"addrType": AS, "addr": data["oriAddr"]}
            return super().to_internal_value(data | {"oriAddr": address}) | {"untyped": True}
        return super().to_internal_value(data)


class TopicSubscription(TopicUnsubscription):
    exprTime = fields.Expiry(help_text="Without one, it lasts until it is unsubscribed.")


class TopicSubscriptionAck(DataType):
    subStat = fields.String(required=True)
    exprTime = fields.DateTime()
