from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, Api, callback, example_uri
from apps.core.sbi.updates import Patch
from apps.core.sbi.views import MERGE_PATCH, CollectionView, EditableResourceView
from apps.vae.qos_control import proposals, services
from apps.vae.qos_control.models import QosSubscription
from apps.vae.qos_control.serializers import (
    AdaptNotif,
    AdaptNotifResp,
    QoSChangeNotif,
    ServAdaptQoSCtrlSubsc,
    ServAdaptQoSCtrlSubscPatch,
)

api = Api("VAE_ServiceAndQoSControlInfo")

ONE_VEHICLE = {"subscTarget": {"ueId": "car-7"}, "notifUri": EXAMPLE_NOTIF_URI}
NAMED = {"subscriptionId": example_uri("").rpartition("/")[2]}
REPORT = {"ueIdsList": ["car-7"]}
PROPOSAL = NAMED | {"adaptReports": [REPORT | {"qosChangeInfo": {"loa": "2_PARTIAL_AUTOMATION"}}]}


@extend_schema_view(
    post=api.operation(
        "CreateServAdaptQoSCtrlSubsc",
        "Hear when the link to a vehicle degrades",
        status=201,
        request=ServAdaptQoSCtrlSubsc,
        response=ServAdaptQoSCtrlSubsc,
        examples={"One vehicle": ONE_VEHICLE},
        callbacks=[
            callback(
                "ServReqQoSAdaptNotif",
                "The level of automation that the link allows has changed",
                AdaptNotif,
                PROPOSAL,
                suffix=proposals.ADAPT,
                answer=AdaptNotifResp,
            ),
            callback(
                "QoSChangeNotif",
                "Vehicles have gained or lost level HIGH",
                QoSChangeNotif,
                NAMED | {"reports": [REPORT]},
                suffix=proposals.CHANGE,
            ),
        ],
    )
)
class SubscriptionsView(CollectionView):
    model, data_type, revise = QosSubscription, ServAdaptQoSCtrlSubsc, staticmethod(services.revise)


@extend_schema_view(
    get=api.operation("GetIndServAdaptQoSCtrlSubsc", "Read a subscription", response=ServAdaptQoSCtrlSubsc),
    put=api.operation(
        "UpdateIndServAdaptQoSCtrlSubsc",
        "Replace a subscription",
        request=ServAdaptQoSCtrlSubsc,
        response=ServAdaptQoSCtrlSubsc,
        examples={"One vehicle": ONE_VEHICLE},
    ),
    patch=api.operation(
        "ModifyIndServAdaptQoSCtrlSubsc",
        "Change a subscription",
        request=ServAdaptQoSCtrlSubscPatch,
        response=ServAdaptQoSCtrlSubsc,
        media_type=MERGE_PATCH,
        examples={"A whole service": {"subscTarget": {"serviceId": "37"}}},
    ),
    delete=api.operation("DeleteIndServAdaptQoSCtrlSubsc", "End a subscription", status=204),
)
class SubscriptionView(EditableResourceView):
    model, data_type, revise = QosSubscription, ServAdaptQoSCtrlSubsc, staticmethod(services.revise)
    patch_type = ServAdaptQoSCtrlSubscPatch
    patch_rules = Patch(whole=["subscTarget"], result_type=ServAdaptQoSCtrlSubsc)
