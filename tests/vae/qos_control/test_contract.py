import pytest

from tests.support import configurations
from tests.support.conformance import ApiContract
from tests.support.contract import EditContract, ResourceContract, params
from tests.support.parties import unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_ServiceAndQoSControlInfo"
    tidies = True

    @pytest.fixture
    def steering(self):
        return {"body": {"subscTarget": {"ueId": "nobody"}}}


@pytest.mark.any_mode  # Schemathesis takes every operation to PostgreSQL.
class TestSubscription(ResourceContract, EditContract):
    model = "qos_control.QosSubscription"
    required = ("subscTarget", "notifUri")
    tidies = True
    has_patch = True

    @pytest.fixture
    def collection(self):
        return configurations.QOS

    @pytest.fixture
    def body(self, callback):
        return {"subscTarget": {"ueId": unique("car")}, "notifUri": callback.uri, "suppFeat": "0"}

    @pytest.fixture
    def change(self):
        return {"subscTarget": {"groupId": unique("group")}}

    def test_group_of_another_client_is_403(self, app, new_client, operator, collection, body):
        group = operator.set_group(unique("group"), [], new_client("app").pk)

        response = app.http.post(collection, json=body | {"subscTarget": {"groupId": group}})

        assert (response.status_code, params(response)) == (403, ["/subscTarget/groupId"])

    @pytest.mark.parametrize(
        ("fault", "pointer"),
        [
            ({"subscTarget": {}}, "/subscTarget/ueId"),
            ({"subscTarget": {"ueId": "a", "groupId": "b"}}, "/subscTarget"),
        ],
    )
    def test_what_cannot_be_acted_on_is_400_and_named(self, app, collection, body, fault, pointer):
        sent = {name: value for name, value in (body | fault).items() if value is not None}

        response = app.http.post(collection, json=sent)

        assert (response.status_code, params(response)[0]) == (400, pointer)
