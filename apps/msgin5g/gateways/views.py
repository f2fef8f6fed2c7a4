from typing import Any

from django.http import HttpRequest, HttpResponse
from drf_spectacular.utils import extend_schema_view

from apps.core.clients.models import Role
from apps.core.sbi import problems, responses
from apps.core.sbi.openapi import Api
from apps.core.sbi.serializers import DataType
from apps.core.sbi.views import ApiView
from apps.msgin5g.delivery.serializers import DeliveryStatusReport
from apps.msgin5g.delivery.views import BILLING, METER, RECEIVED
from apps.msgin5g.gateways import services
from apps.msgin5g.gateways.models import BG


class GatewayView(ApiView):
    roles = (Role.PEER,)
    produces = problems.MEDIA_TYPE
    gateway: str
    data_type: type[DataType]

    def post(self, request: HttpRequest) -> HttpResponse:
        services.require_server(self.principal, self.gateway)
        deliver = (
            services.deliver_report if self.data_type is DeliveryStatusReport else services.deliver_message
        )
        deliver(self.principal, self.gateway, self.body(self.data_type))
        return responses.no_content()


def view(gateway: str, data_type: type[DataType]) -> Any:
    what = "Report" if data_type is DeliveryStatusReport else "Message"
    to = {"addrType": "BC", "addr": "qk:1202"} if gateway == BG else METER
    message = {"oriAddr": BILLING, "destAddr": to, "msgId": "c-1", "payload": "read"}
    described = Api(f"MSGG_{gateway.upper()}Delivery").operation(
        f"Deliver{gateway.upper()}{what}",
        f"Hand the gateway a {what.lower()}, as its MSGin5G server",
        status=204,
        request=data_type,
        examples={what: RECEIVED if what == "Report" else message},
        errors={404: "The gateway is not configured, or cannot reach such a device."},
    )
    own: Any = type(f"{gateway}{what}View", (GatewayView,), {"gateway": gateway, "data_type": data_type})
    return extend_schema_view(post=described)(own).as_view()
