from collections.abc import Callable
from typing import Any

from django.http import HttpRequest, HttpResponse

from apps.core.clients.models import Role
from apps.core.clients.principals import Principal
from apps.core.sbi import responses
from apps.core.sbi.openapi import Api
from apps.core.sbi.serializers import DataType
from apps.core.sbi.views import ApiView
from apps.msgin5g.delivery import services
from apps.msgin5g.delivery.answers import Ack
from apps.msgin5g.delivery.serializers import (
    SUCCESS,
    ASMessageDelivery,
    DeliveryStatusReport,
    MessageDeliveryAck,
    UEMessageDelivery,
)

api = Api("MSGS_MSGDelivery")

BILLING, METER = {"addrType": "AS", "addr": "billing"}, {"addrType": "UE", "addr": "meter-7"}
READING = {"oriAddr": METER, "destAddr": BILLING, "msgId": "r-1", "payload": "litres=42", "stoAndFwInd": True}
COMMAND = {"oriAddr": BILLING, "destAddr": METER, "msgId": "c-1", "payload": "read", "stoAndFwInd": True}
RECEIVED = {"oriAddr": BILLING, "destAddr": METER, "msgId": "r-1", "delivSt": SUCCESS}


class DeliverView(ApiView):
    def acknowledge(
        self, service: Callable[[Principal, dict[str, Any]], Ack], data_type: type[DataType]
    ) -> HttpResponse:
        document = self.body(data_type)
        ack = service(self.principal, document)
        return responses.json_response(
            {"oriAddr": document["oriAddr"], "msgId": document["msgId"], **ack.attributes()}
        )


class AsMessageView(DeliverView):
    roles = (Role.APP, Role.PEER)

    @api.operation(
        "DeliverASMessage",
        "Send a message from a registered application server",
        request=ASMessageDelivery,
        response=MessageDeliveryAck,
        examples={"From billing, once it is registered": COMMAND | {"delivStReqInd": True}},
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return self.acknowledge(services.deliver_message, ASMessageDelivery)


class UeMessageView(DeliverView):
    roles = (Role.GATEWAY, Role.PEER, Role.DEVICE)

    @api.operation(
        "DeliverUEMessage",
        "Send a message from a UE, as a gateway, peer or device client",
        request=UEMessageDelivery,
        response=MessageDeliveryAck,
        examples={"A reading": READING},
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return self.acknowledge(services.deliver_message, UEMessageDelivery)


class ReportView(DeliverView):
    roles = Role.values

    @api.operation(
        "DeliverReport",
        "Report on a message, as its recipient",
        request=DeliveryStatusReport,
        response=MessageDeliveryAck,
        examples={"From billing, once it has the reading": RECEIVED},
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return self.acknowledge(services.deliver_report, DeliveryStatusReport)
