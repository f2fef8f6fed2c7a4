from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_POST
from drf_spectacular.utils import extend_schema_view

from apps.core.clients.models import Role
from apps.core.sbi import codec, problems, responses
from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, Api, callback
from apps.core.sbi.views import JSON, ApiView, ResourceView, read_body
from apps.msgin5g.topics import models, peering, serializers, services

api = Api("MSGS_TopiclistEvent")

BILLING = {"addrType": "AS", "addr": "billing"}
READINGS = {"Billing, once it is registered": {"oriAddr": BILLING, "msgTopics": ["readings"]}}
CHANGE = callback(
    "MessagingTopicListNotification",
    "The current topics, and then each change",
    serializers.TopicListNotification,
    {"msgTopics": [{"msgTopic": "readings", "updateStat": "CREATED"}]},
    attribute="notificationURI",
)


class ListSubscriptionsView(ApiView):
    roles = (Role.PEER, Role.APP)

    @api.operation(
        "CreateTopicListSubsc",
        "Follow the list of topics, or renew that",
        status=201,
        request=serializers.TopicListSubscription,
        response=serializers.TopicListSubscription,
        examples={
            "Billing": {
                "oriAddr": BILLING,
                "destAddr": {"addrType": "AS", "addr": "server"},
                "notificationURI": EXAMPLE_NOTIF_URI,
            }
        },
        callbacks=[CHANGE],
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return responses.created(
            services.subscribe_to_list(self.principal, self.body(serializers.TopicListSubscription))
        )


@extend_schema_view(
    get=api.operation(
        "ReadIndTopicListSubsc",
        "Extension: read a list subscription",
        response=serializers.TopicListSubscription,
    ),
    delete=api.operation("DeleteIndTopicListSubsc", "Stop following the list", status=204),
)
class ListSubscriptionView(ResourceView):
    roles = ListSubscriptionsView.roles
    model = models.TopicListSubscription


class SubscribeView(ApiView):
    roles = Role.values

    @api.operation(
        "SubscribeMSGTopic",
        "Subscribe to topics, or renew that",
        request=serializers.TopicSubscription,
        response=serializers.TopicSubscriptionAck,
        examples=READINGS,
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return responses.json_response(
            services.subscribe(self.principal, self.body(serializers.TopicSubscription))
        )


class UnsubscribeView(ApiView):
    roles = Role.values
    produces = problems.MEDIA_TYPE

    @api.operation(
        "UnsubscribeMSGTopic",
        "Unsubscribe from topics",
        status=204,
        request=serializers.TopicUnsubscription,
        examples=READINGS,
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        services.unsubscribe(self.principal, self.body(serializers.TopicUnsubscription))
        return responses.no_content()


@require_POST
def list_callback(request: HttpRequest, secret: str) -> HttpResponse:
    peering.notified(
        secret, serializers.TopicListNotification.read(codec.read_object(read_body(request, JSON)))
    )
    return responses.no_content()
