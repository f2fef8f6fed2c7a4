import pytest

from tests.support import configurations
from tests.support.configurations import FULL_QOS
from tests.support.conformance import PUT_ONLY_FUZZED, ApiContract
from tests.support.contract import EditContract, NotifyingContract, ResourceContract, params
from tests.support.parties import unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_SessionOrientedService"
    configuration = PUT_ONLY_FUZZED
    tidies = True

    @pytest.fixture
    def steering(self):
        return {"body": {"ueId": "nobody", "serviceId": "s", "appQosReq": None}}


@pytest.mark.any_mode  # Schemathesis takes every operation to PostgreSQL.
class TestSession(ResourceContract, EditContract, NotifyingContract):
    model = "session_service.ServiceSession"
    required = ("ueId", "notifUri", "serviceId", "appSerId")
    tidies = True

    @pytest.fixture
    def collection(self):
        return configurations.SESSIONS

    @pytest.fixture
    def body(self, service, callback):
        return configurations.session(unique("car"), service, callback.uri) | {
            "appQosReq": FULL_QOS,
            "requestTestNotification": False,
            "suppFeat": "3",
        }

    @pytest.fixture
    def change(self):
        return {"appQosReq": {"pqi": 59}}

    def test_api_name_is_also_served_in_lower_case(self, app, collection, body):
        uri = app.create(collection.lower(), body)

        assert collection in uri
        assert app.http.get(uri.lower()).json() == body

    @pytest.mark.parametrize(
        ("fault", "pointer"),
        [
            ({"appQosReq": {"packetErrorRate": "0.01"}}, "/appQosReq/packetErrorRate"),
            ({"appQosReq": {"pqi": 256}}, "/appQosReq/pqi"),
        ],
    )
    def test_what_cannot_be_acted_on_is_400_and_named(self, app, collection, body, fault, pointer):
        sent = {name: value for name, value in (body | fault).items() if value is not None}

        response = app.http.post(collection, json=sent)

        assert (response.status_code, params(response)[0]) == (400, pointer)

    @pytest.mark.parametrize("name", ["ueId", "serviceId"])
    def test_put_cannot_move_it(self, app, uri, body, name):
        response = app.http.put(uri, json=body | {name: "another"})

        assert (response.status_code, response.json()["cause"]) == (403, "MODIFICATION_NOT_ALLOWED")
