import pytest

from tests.support.conformance import ApiContract
from tests.support.contract import ExpiryContract, NotifyingContract, ResourceContract
from tests.support.parties import CONFIGURATIONS, unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_DynamicGroup"

    @pytest.fixture
    def steering(self):
        return {"body": {"groupId": "{n}", "duration": None}}


class TestConfiguration(ResourceContract, ExpiryContract, NotifyingContract):
    model = "dynamic_group.GroupConfiguration"
    required = ("groupId", "definition", "leaderId", "notifUri")

    @pytest.fixture
    def collection(self):
        return CONFIGURATIONS

    @pytest.fixture
    def body(self, callback):
        return {
            "groupId": unique("group"),
            "definition": "",
            "leaderId": unique("car"),
            "notifUri": callback.uri,
            "duration": "2099-01-01T00:00:00Z",
            "requestTestNotification": False,
            "suppFeat": "3",
        }
