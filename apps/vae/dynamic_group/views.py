from django.http import HttpRequest, HttpResponse
from drf_spectacular.utils import extend_schema_view

from apps.core.sbi import responses
from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, TEST_NOTIFICATION, Api, callback, example_uri
from apps.core.sbi.views import ApiView, ResourceView
from apps.vae.dynamic_group import services
from apps.vae.dynamic_group.models import CONFIGURATIONS, GroupConfiguration
from apps.vae.dynamic_group.serializers import DynamicGroupNotification, GroupConfigurationData

api = Api("VAE_DynamicGroup")

PLATOON = {
    "groupId": "platoon-1",
    "definition": "Lorries to Hamburg",
    "leaderId": "car-7",
    "notifUri": EXAMPLE_NOTIF_URI,
}
JOINED = {"resourceUri": example_uri(CONFIGURATIONS), "joinedUeIds": ["car-9"]}


class ConfigurationsView(ApiView):
    @api.operation(
        "CreateGroupConfiguration",
        "Create a group",
        status=201,
        request=GroupConfigurationData,
        response=GroupConfigurationData,
        examples={"A platoon": PLATOON},
        callbacks=[
            callback("NotifyDynamicGroup", "Vehicles have joined or left", DynamicGroupNotification, JOINED),
            TEST_NOTIFICATION,
        ],
        errors={409: "This client has configured the groupId already. The detail gives the URI."},
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        return responses.created(services.configure(self.principal, self.body(GroupConfigurationData)))


@extend_schema_view(
    get=api.operation(
        "ReadDynamicGroupConfiguration", "Read a group's configuration", response=GroupConfigurationData
    ),
    delete=api.operation("DeleteGroupConfiguration", "Dissolve a group", status=204),
)
class ConfigurationView(ResourceView):
    model = GroupConfiguration
