import pytest

from tests.support.conformance import ApiContract
from tests.support.contract import ExpiryContract, NotifyingContract, ResourceContract
from tests.support.parties import SUBSCRIPTIONS


class TestApi(ApiContract):
    definition = "TS29486_VAE_MessageDelivery"


class TestSubscription(ResourceContract, NotifyingContract):
    model = "message_delivery.Subscription"
    required = ("appSerId", "serviceId", "notifUri")

    @pytest.fixture
    def collection(self):
        return SUBSCRIPTIONS

    @pytest.fixture
    def body(self, service, callback):
        return {
            "appSerId": " Süd <as> 🚗 ",
            "serviceId": service,
            "geoId": "qk:12",
            "notifUri": callback.uri,
            "requestTestNotification": False,
            "suppFeat": "1",
        }


class TestDelivery(ResourceContract, ExpiryContract):
    model = "message_delivery.DownlinkMessageDelivery"
    required = ("payload",)
    added_by_get = {"progress": {"acknowledged": 0, "refused": 0}}

    @pytest.fixture
    def collection(self, subscription):
        return f"{subscription}/message-deliveries"

    @pytest.fixture
    def body(self, service, callback):
        return {
            "ueId": "car-7",
            "serviceId": service,
            "geoId": "qk:12",
            "payload": "AQID",
            "duration": "2099-01-01T00:00:00Z",
            "receptionRepReq": True,
            "notifUri": callback.uri,
            "suppFeat": "0",
        }
