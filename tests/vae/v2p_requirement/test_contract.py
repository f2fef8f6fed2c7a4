import pytest

from tests.support import configurations
from tests.support.configurations import FULL_QOS
from tests.support.conformance import PUT_ONLY_FUZZED, ApiContract
from tests.support.contract import EditContract, ResourceContract, params
from tests.support.parties import unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_V2PApplicationRequirement"
    configuration = PUT_ONLY_FUZZED

    @pytest.fixture
    def steering(self):
        return {"body": configurations.v2p((0, 1), serviceId="{n}", groupId=None)}


@pytest.mark.any_mode  # Schemathesis takes every operation to PostgreSQL.
class TestProvisioning(ResourceContract, EditContract):
    model = "v2p_requirement.V2pProvisioning"
    required = ("requestorId", "v2pQosReqs", "trafficPattern")
    has_patch = True

    @pytest.fixture
    def collection(self):
        return configurations.V2P

    @pytest.fixture
    def body(self, service):
        return configurations.v2p(
            (0, 2), periodicity=10, serviceId=service, v2pQosReqs=FULL_QOS, paramOverPc5="x", suppFeat="0"
        )

    @pytest.fixture
    def change(self):
        return {"trafficPattern": {"timeWindows": [configurations.window(1, 2)], "periodicity": 5}}

    def test_api_name_is_also_served_in_lower_case(self, app, collection, body):
        uri = app.create(collection.lower(), body)

        assert collection in uri
        assert app.http.get(uri.lower()).json() == body

    def test_group_of_another_client_is_403(self, app, new_client, operator, collection, body):
        group = operator.set_group(unique("group"), [], new_client("app").pk)

        response = app.http.post(collection, json=configurations.v2p((0, 1), groupId=group))

        assert (response.status_code, params(response)) == (403, ["/groupId"])

    @pytest.mark.parametrize(
        ("fault", "pointer"),
        [
            ({"serviceId": None}, "/serviceId"),
            ({"groupId": "g"}, "/serviceId"),
            (configurations.v2p((2, 2)), "/trafficPattern/timeWindows/0/stopTime"),
            (configurations.v2p((0, 9), periodicity=8), "/trafficPattern/periodicity"),
        ],
    )
    def test_what_cannot_be_acted_on_is_400_and_named(self, app, collection, body, fault, pointer):
        sent = {name: value for name, value in (body | fault).items() if value is not None}

        response = app.http.post(collection, json=sent)

        assert (response.status_code, params(response)[0]) == (400, pointer)

    def test_patch_can_drop_the_parameter(self, app, uri):
        assert "paramOverPc5" not in app.patch(uri, {"paramOverPc5": None}).json()

    def test_a_target_takes_32_provisionings_of_one_client(self, app, collection, body):
        uris = [app.create(collection, body) for _ in range(32)]

        assert app.http.post(collection, json=body).json()["cause"] == "QUOTA_EXCEEDED"
        assert app.http.put(uris[0], json=body).status_code == 200
        app.http.delete(uris[0])
        assert app.http.post(collection, json=body).status_code == 201
