from datetime import UTC, datetime

from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, TEST_NOTIFICATION, Api, callback, example_uri
from apps.core.sbi.views import CollectionView, ResourceView
from apps.vae.hd_map import services
from apps.vae.hd_map.models import SUBSCRIPTIONS, HdMapSubscription
from apps.vae.hd_map.neighbours import Place
from apps.vae.hd_map.serializers import HdMapDynamicInfoData, HdMapDynamicInfoNotification

api = Api("VAE_HDMapDynamicInfo")

HOST = services.entry(0, Place("car-7", 48.1635, 11.5644, datetime(2030, 3, 17, 17, tzinfo=UTC)))
ALONE = {"resourceUri": example_uri(SUBSCRIPTIONS), "nearbyUeInfo": [HOST]}


@extend_schema_view(
    post=api.operation(
        "CreateHdMapDynamicInfoSubscription",
        "Hear who is within range of a vehicle",
        status=201,
        request=HdMapDynamicInfoData,
        response=HdMapDynamicInfoData,
        examples={"Within 200 m": {"ueId": "car-7", "range": 200, "notifUri": EXAMPLE_NOTIF_URI}},
        callbacks=[
            callback("NotifyHdMapDynamicInfo", "Those in range", HdMapDynamicInfoNotification, ALONE),
            TEST_NOTIFICATION,
        ],
    )
)
class SubscriptionsView(CollectionView):
    shows_positions = True
    model, data_type, revise = HdMapSubscription, HdMapDynamicInfoData, staticmethod(services.subscribe)


@extend_schema_view(
    get=api.operation(
        "ReadHdMapDynamicInfoSubscription", "Read a subscription", response=HdMapDynamicInfoData
    ),
    delete=api.operation("DeleteHdMapDynamicInfoSubscription", "End a subscription", status=204),
)
class SubscriptionView(ResourceView):
    shows_positions = True
    model = HdMapSubscription
