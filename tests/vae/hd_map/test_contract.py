import pytest

from tests.support import configurations
from tests.support.conformance import ApiContract
from tests.support.contract import NotifyingContract, ResourceContract, params
from tests.support.parties import unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_HDMapDynamicInfo"
    tidies = True

    @pytest.fixture
    def app(self, seeing):
        return seeing

    @pytest.fixture
    def steering(self):
        return {"body": {"range": 100}}


@pytest.mark.any_mode  # Schemathesis takes every operation to PostgreSQL.
class TestSubscription(ResourceContract, NotifyingContract):
    model = "hd_map.HdMapSubscription"
    required = ("ueId", "notifUri", "range")
    tidies = True
    rights = ("--positions",)

    @pytest.fixture
    def collection(self):
        return configurations.HD_MAPS

    @pytest.fixture
    def body(self, callback):
        return {
            "ueId": unique("car"),
            "notifUri": callback.uri,
            "range": 100,
            "requestTestNotification": False,
            "suppFeat": "3",
        }

    def test_it_is_403_without_the_right_to_positions(self, new_client, collection, body, uri):
        blind = new_client("app")

        for response in (blind.http.post(collection, json=body), blind.http.get(uri)):
            assert (response.status_code, "right to positions" in response.json()["detail"]) == (403, True)

    @pytest.mark.parametrize(
        ("fault", "pointer"), [({"range": 100_001}, "/range"), ({"range": -1}, "/range")]
    )
    def test_what_cannot_be_acted_on_is_400_and_named(self, app, collection, body, fault, pointer):
        sent = {name: value for name, value in (body | fault).items() if value is not None}

        response = app.http.post(collection, json=sent)

        assert (response.status_code, params(response)[0]) == (400, pointer)
