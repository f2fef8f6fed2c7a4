from drf_spectacular.utils import extend_schema_view

from apps.core.sbi.openapi import EXAMPLE_NOTIF_URI, TEST_NOTIFICATION, Api, callback, example_uri
from apps.core.sbi.views import CollectionView, EditableResourceView
from apps.vae.session_service import services
from apps.vae.session_service.models import SUBSCRIPTIONS, ServiceSession
from apps.vae.session_service.serializers import (
    SessionNotification,
    SessionOrientedData,
    SessionOrientedState,
)

api = Api("VAE_SessionOrientedService")

DRIVING = {
    "ueId": "car-7",
    "serviceId": "37",
    "appSerId": "as-1",
    "appQosReq": {"pqi": 91},
    "notifUri": EXAMPLE_NOTIF_URI,
}
OUTCOME = {"resourceUri": example_uri(SUBSCRIPTIONS), "action": "ESTABLISHMENT", "result": "SUCCESS"}


@extend_schema_view(
    post=api.operation(
        "CreateSessionOrientedServiceSubscription",
        "Start a session with a vehicle",
        status=201,
        request=SessionOrientedData,
        response=SessionOrientedData,
        examples={"Remote driving": DRIVING},
        callbacks=[
            callback("NotifyResutOfSessionOrientedService", "The outcome", SessionNotification, OUTCOME),
            TEST_NOTIFICATION,
        ],
    )
)
class SessionsView(CollectionView):
    model, data_type, revise = ServiceSession, SessionOrientedData, staticmethod(services.revise)


@extend_schema_view(
    get=api.operation(
        "ReadSessionOrientedServiceSubscription", "Read a session", response=SessionOrientedState
    ),
    put=api.operation(
        "UpdateSessionOrientedServiceSubscription",
        "Change a session's QoS",
        request=SessionOrientedData,
        response=SessionOrientedData,
        examples={"A longer delay": DRIVING | {"appQosReq": {"pqi": 21}}},
    ),
    delete=api.operation("DeleteSessionOrientedServiceSubscription", "End a session", status=204),
)
class SessionView(EditableResourceView):
    model, data_type, revise = ServiceSession, SessionOrientedData, staticmethod(services.revise)
