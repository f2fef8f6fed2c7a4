from functools import partial
from uuid import UUID

import orjson
from django.http import HttpRequest, HttpResponse
from drf_spectacular.utils import extend_schema_view

from apps.core.runtime.database import prepared
from apps.core.sbi import responses
from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, TEST_NOTIFICATION, Api, callback, example_uri
from apps.core.sbi.services import find_by_id, find_by_uuid
from apps.core.sbi.updates import Patch
from apps.core.sbi.views import MERGE_PATCH, ApiView, EditableResourceView, ResourceView
from apps.vae.message_delivery import hazards, services
from apps.vae.message_delivery.models import SUBSCRIPTIONS, DownlinkMessageDelivery, Subscription
from apps.vae.message_delivery.serializers import (
    RESULT,
    DownlinkMessageDeliveryData,
    DownlinkMessageDeliveryState,
    MessageDeliverySubscriptionData,
    MsgDelSubscDataPatch,
    UplinkMessageDeliveryData,
)

api = Api("VAE_MessageDelivery")

SUBSCRIPTION = {
    "appSerId": "hazard-warnings",
    "serviceId": "37",
    "notifUri": EXAMPLE_NOTIF_URI,
    "suppFeat": "1",
}
UPLINK = {
    "resourceUri": example_uri(SUBSCRIPTIONS),
    "ueId": "car-7",
    "serviceId": "37",
    "payload": "AQID",
}
REPORT = callback(
    "receptReportOfDownlinkMesageDelivery",  # As 3GPP spells it.
    "Reception report. Its Link header names the delivery.",
    RESULT,
    "SUCCESS",
)


def _warned(response: HttpResponse, geo_id: str) -> HttpResponse:
    if warning := hazards.warning(geo_id):
        response["Warning"] = warning
    return response


class SubscriptionsView(ApiView):
    @api.operation(
        "CreateIndividualMessageDeliveryDataSubscription",
        "Subscribe to a V2X service",
        status=201,
        request=MessageDeliverySubscriptionData,
        response=MessageDeliverySubscriptionData,
        examples={
            "Everywhere": SUBSCRIPTION,
            "One area, with a test notification": SUBSCRIPTION
            | {"geoId": "qk:1202", "requestTestNotification": True},
        },
        callbacks=[
            callback("uplinkMessageDelivery", "A vehicle's message", UplinkMessageDeliveryData, UPLINK),
            REPORT,
            TEST_NOTIFICATION,
        ],
    )
    def post(self, request: HttpRequest) -> HttpResponse:
        subscription = services.subscribe(self.principal, self.body(MessageDeliverySubscriptionData))
        return _warned(responses.created(subscription), subscription.geo_id)


@extend_schema_view(
    get=api.operation(
        "ReadIndividualMessageDeliverySubscription",
        "Read a subscription",
        response=MessageDeliverySubscriptionData,
    ),
    delete=api.operation(
        "DeleteMessageDeliverySubscription", "Unsubscribe, and end its deliveries", status=204
    ),
    put=api.operation(
        "UpdateMessageDeliverySubscription",
        "Replace a subscription",
        request=MessageDeliverySubscriptionData,
        response=MessageDeliverySubscriptionData,
        examples={"Another area": SUBSCRIPTION | {"geoId": "qk:1203"}},
    ),
    patch=api.operation(
        "ModifyMessageDeliverySubscription",
        "Change a subscription's area or notifUri",
        request=MsgDelSubscDataPatch,
        response=MessageDeliverySubscriptionData,
        media_type=MERGE_PATCH,
        examples={"Another area": {"geoId": "qk:1203"}},
    ),
)
class SubscriptionView(EditableResourceView):
    model = Subscription
    data_type = MessageDeliverySubscriptionData
    patch_type = MsgDelSubscDataPatch
    patch_rules = Patch()  # No patch can spoil it, and what it leaves alone is not judged again.
    revise = staticmethod(services.revise)

    # The first release named their argument.

    def put(self, request: HttpRequest, subscriptionId: str) -> HttpResponse:  # type: ignore[override]
        return self._checked(super().put(request))

    def patch(self, request: HttpRequest, subscriptionId: str) -> HttpResponse:  # type: ignore[override]
        return self._checked(super().patch(request))

    def _checked(self, response: HttpResponse) -> HttpResponse:
        return _warned(response, orjson.loads(response.content).get("geoId", ""))


class DeliveriesView(ApiView):
    @api.operation(
        "CreateDownlinkMessageDelivery",
        "Send a message to a vehicle, a group or an area",
        status=201,
        request=DownlinkMessageDeliveryData,
        response=DownlinkMessageDeliveryData,
        examples={
            "To a vehicle": {"ueId": "car-7", "payload": "SWNlIGFoZWFk"},
            "To a group": {"groupId": "convoy-1", "payload": "SWNlIGFoZWFk"},
            "To an area": {"geoId": "qk:1202", "payload": "SWNlIGFoZWFk", "receptionRepReq": False},
            "To a circle": {"geoId": "geo:48.16,11.56;u=500", "payload": "SWNlIGFoZWFk"},
        },
        callbacks=[REPORT],
    )
    def post(self, request: HttpRequest, subscriptionId: str) -> HttpResponse:
        read = partial(self.body, DownlinkMessageDeliveryData)
        return accepted(services.deliver_downlink(self.principal, subscriptionId, read))


def accepted(delivery: DownlinkMessageDelivery) -> HttpResponse:
    return _warned(responses.created(delivery), "" if "geoArea" in delivery.data else delivery.geo_id)


_with_uid = prepared.rows(lambda uid: DownlinkMessageDelivery.objects.filter(uid=uid))


def _delivery(subscription_id: UUID, uid: UUID) -> list[DownlinkMessageDelivery]:
    return [each for each in _with_uid(uid) if each.resource_id == subscription_id]


@extend_schema_view(
    get=api.operation(
        "ReadIndividualDownlinkMessageDelivery", "Read a delivery", response=DownlinkMessageDeliveryState
    ),
    delete=api.operation("DeleteMessageDelivery", "Withdraw a delivery", status=204),
)
class DeliveryView(ResourceView):
    def resource(self) -> DownlinkMessageDelivery:
        subscription = find_by_id(Subscription, self.principal, self.kwargs["subscriptionId"])
        uid = self.kwargs["dlDeliveryId"]
        return find_by_uuid(DownlinkMessageDelivery, self.principal, uid, partial(_delivery, subscription.pk))

    def get(self, request: HttpRequest, **_: str) -> HttpResponse:
        delivery = self.resource()
        return responses.json_response(delivery.representation() | {"progress": hazards.progress(delivery)})
