import pytest

from tests.support.conformance import ApiContract
from tests.support.contract import ExpiryContract, NotifyingContract, ResourceContract, params
from tests.support.parties import REQUIREMENTS


class TestApi(ApiContract):
    definition = "TS29486_VAE_ApplicationRequirement"

    @pytest.fixture
    def steering(self):
        return {"body": {"ueId": "{n}", "groupId": None, "duration": None, "appRequirement": {}}}


class TestRequirement(ResourceContract, ExpiryContract, NotifyingContract):
    model = "app_requirement.ApplicationRequirement"
    required = ("serviceId", "appRequirement", "notifUri", "ueId")

    @pytest.fixture
    def collection(self):
        return REQUIREMENTS

    @pytest.fixture
    def body(self, service, callback):
        return {
            "ueId": "car-7",
            "serviceId": service,
            "appRequirement": {"serviceLevel": "LOW"},
            "notifUri": callback.uri,
            "duration": "2099-01-01T00:00:00Z",
            "requestTestNotification": False,
            "suppFeat": "3",
        }

    def test_both_ids_or_an_unknown_level_are_400(self, app, body):
        unknown = app.http.post(REQUIREMENTS, json=body | {"appRequirement": {"serviceLevel": "ULTRA"}})

        assert params(app.http.post(REQUIREMENTS, json=body | {"groupId": "g"})) == ["/ueId", "/groupId"]
        assert unknown.json()["detail"] == "/appRequirement/serviceLevel must be one of HIGH, MEDIUM, LOW"
