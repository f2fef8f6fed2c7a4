import pytest

from tests.support import configurations
from tests.support.configurations import FULL_QOS
from tests.support.conformance import PUT_ONLY_FUZZED, ApiContract
from tests.support.contract import EditContract, ResourceContract, params
from tests.support.parties import unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_V2VConfigRequirement"
    configuration = PUT_ONLY_FUZZED
    tidies = True

    @pytest.fixture
    def steering(self):
        return {"body": {"groupId": "{n}", "canUeIds": ["a"], "appQosReq": None}}


@pytest.mark.any_mode  # Schemathesis takes every operation to PostgreSQL.
class TestConfiguration(ResourceContract, EditContract):
    model = "v2v_config.V2vConfiguration"
    required = ()
    tidies = True

    @pytest.fixture
    def collection(self):
        return configurations.V2V

    @pytest.fixture
    def body(self, service):
        return {
            "groupId": unique("group"),
            "serviceId": service,
            "canUeIds": ["a", "b"],
            "appQosReq": FULL_QOS,
            "suppFeat": "0",
        }

    @pytest.fixture
    def change(self):
        return {"canUeIds": ["c"]}

    def test_group_of_another_client_is_403(self, app, new_client, operator, collection, body):
        group = operator.set_group(unique("group"), [], new_client("app").pk)

        response = app.http.post(collection, json=body | {"groupId": group})

        assert (response.status_code, params(response)) == (403, ["/groupId"])

    @pytest.mark.parametrize(("fault", "pointer"), [({"groupId": None, "serviceId": None}, "/groupId")])
    def test_what_cannot_be_acted_on_is_400_and_named(self, app, collection, body, fault, pointer):
        sent = {name: value for name, value in (body | fault).items() if value is not None}

        response = app.http.post(collection, json=sent)

        assert (response.status_code, params(response)[0]) == (400, pointer)
