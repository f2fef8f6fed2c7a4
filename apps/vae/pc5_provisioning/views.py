from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, TEST_NOTIFICATION, Api, callback, example_uri
from apps.core.sbi.views import CollectionView, EditableResourceView
from apps.vae.pc5_provisioning import services
from apps.vae.pc5_provisioning.models import SUBSCRIPTIONS, Pc5Provisioning
from apps.vae.pc5_provisioning.serializers import ProvisioningNotification, ProvisioningRequirement

api = Api("VAE_PC5ProvisioningRequirement")

ONE_VEHICLE = {
    "ueId": "car-7",
    "serviceId": "37",
    "plmnList": [{"mcc": "001", "mnc": "01"}],
    "notifUri": EXAMPLE_NOTIF_URI,
}
OUTCOME = {"resourceUri": example_uri(SUBSCRIPTIONS), "result": "SUCCESS"}


@extend_schema_view(
    post=api.operation(
        "CreatePC5ProvisioningRequirementSubscription",
        "Provision a vehicle or a group for PC5",
        status=201,
        request=ProvisioningRequirement,
        response=ProvisioningRequirement,
        examples={"One vehicle": ONE_VEHICLE},
        callbacks=[
            callback(
                "NotifyResutOfMultiOperationPC5Provisioning", "The outcome", ProvisioningNotification, OUTCOME
            ),
            TEST_NOTIFICATION,
        ],
    )
)
class ProvisioningsView(CollectionView):
    model, data_type, revise = Pc5Provisioning, ProvisioningRequirement, staticmethod(services.revise)


@extend_schema_view(
    get=api.operation(
        "ReadPC5ProvisioningRequirementSubscription", "Read a provisioning", response=ProvisioningRequirement
    ),
    put=api.operation(
        "UpdatePC5ProvisioningRequirementSubscription",
        "Provision again",
        request=ProvisioningRequirement,
        response=ProvisioningRequirement,
        examples={"One vehicle": ONE_VEHICLE},
    ),
    delete=api.operation(
        "DeletePC5ProvisioningRequirementSubscription", "Withdraw a provisioning", status=204
    ),
)
class ProvisioningView(EditableResourceView):
    model, data_type, revise = Pc5Provisioning, ProvisioningRequirement, staticmethod(services.revise)
