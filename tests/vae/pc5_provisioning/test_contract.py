import pytest

from tests.support import configurations
from tests.support.configurations import FULL_QOS
from tests.support.conformance import PUT_ONLY_FUZZED, ApiContract
from tests.support.contract import EditContract, NotifyingContract, ResourceContract, params
from tests.support.parties import unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_PC5ProvisioningRequirement"
    configuration = PUT_ONLY_FUZZED

    @pytest.fixture
    def steering(self):
        return {"body": {"ueId": "nobody", "groupId": None, "appQosReq": None, "plmnList": None}}


@pytest.mark.any_mode  # Schemathesis takes every operation to PostgreSQL.
class TestProvisioning(ResourceContract, EditContract, NotifyingContract):
    model = "pc5_provisioning.Pc5Provisioning"
    required = ("serviceId", "notifUri")

    @pytest.fixture
    def collection(self):
        return configurations.PC5

    @pytest.fixture
    def body(self, service, callback):
        return {
            "groupId": unique("group"),
            "serviceId": service,
            "notifUri": callback.uri,
            "appQosReq": FULL_QOS,
            "plmnList": [{"mcc": "001", "mnc": "01"}],
            "requestTestNotification": False,
            "suppFeat": "3",
        }

    @pytest.fixture
    def change(self):
        return {"plmnList": [{"mcc": "999", "mnc": "999"}]}

    def test_group_of_another_client_is_403(self, app, new_client, operator, collection, body):
        group = operator.set_group(unique("group"), [], new_client("app").pk)

        response = app.http.post(collection, json=body | {"groupId": group})

        assert (response.status_code, params(response)) == (403, ["/groupId"])

    @pytest.mark.parametrize(
        ("fault", "pointer"),
        [
            ({"groupId": None}, "/ueId"),
            ({"ueId": "a"}, "/ueId"),
            ({"plmnList": [{"mcc": "\u0661\u0662\u0663", "mnc": "01"}]}, "/plmnList/0/mcc"),
        ],
    )
    def test_what_cannot_be_acted_on_is_400_and_named(self, app, collection, body, fault, pointer):
        sent = {name: value for name, value in (body | fault).items() if value is not None}

        response = app.http.post(collection, json=sent)

        assert (response.status_code, params(response)[0]) == (400, pointer)
