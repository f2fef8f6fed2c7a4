import pytest

from tests.support import configurations
from tests.support.configurations import FULL_QOS
from tests.support.conformance import PUT_ONLY_FUZZED, ApiContract
from tests.support.contract import EditContract, ResourceContract, params
from tests.support.parties import unique


class TestApi(ApiContract):
    definition = "TS29486_VAE_VRUZoneManagement"
    configuration = PUT_ONLY_FUZZED + PUT_ONLY_FUZZED.replace("PUT", "PATCH")  # It has the same parts.
    tidies = True

    @pytest.fixture
    def app(self, seeing):
        return seeing

    @pytest.fixture
    def steering(self, place):
        return {
            "body": {
                "areaOfInterest": place.circle(),
                "vruZoneInfo": {"ueTypes": ["V2X"], "zoneType": "STATIC"},
                "vruAppReqs": {"supportedMsgs": ["CAM"]},
                "ueIdsList": None,
                "vruZoneId": None,
                "timeValidity": None,
            }
        }


@pytest.mark.any_mode  # Schemathesis takes every operation to PostgreSQL.
class TestZone(ResourceContract, EditContract):
    model = "vru_zone.VruZone"
    required = ("requestorId", "notifUri", "vruZoneInfo", "vruAppReqs", "areaOfInterest")
    rights = ("--positions",)
    has_patch = True

    @pytest.fixture
    def collection(self):
        return configurations.ZONES

    @pytest.fixture
    def body(self, place, callback):
        return configurations.zone(place, callback.uri) | {
            "ueIdsList": [unique("car")],
            "vruZoneId": "school",
            "vruAppReqs": {"supportedMsgs": ["VAM"], "appQosReq": FULL_QOS},
            "timeValidity": {"startTime": "2020-01-01T00:00:00Z", "endTime": "2099-01-01T00:00:00Z"},
            "suppFeat": "0",
        }

    @pytest.fixture
    def change(self):
        return {"vruZoneInfo": {"ueTypes": ["V2X"], "zoneType": "DYNAMIC"}}

    def test_it_is_403_without_the_right_to_positions(self, new_client, collection, body, uri):
        blind = new_client("app")

        for response in (blind.http.post(collection, json=body), blind.http.get(uri)):
            assert (response.status_code, "right to positions" in response.json()["detail"]) == (403, True)

    @pytest.mark.parametrize(
        ("fault", "pointer"),
        [
            ({"vruAppReqs": {}}, "/vruAppReqs/supportedMsgs"),
            ({"timeValidity": {}}, "/timeValidity/endTime"),
            ({"timeValidity": {"endTime": "2020-01-01T00:00:00Z"}}, "/timeValidity/endTime"),
            (
                {"timeValidity": {"startTime": "2099-01-02T00:00:00Z", "endTime": "2099-01-01T00:00:00Z"}},
                "/timeValidity/endTime",
            ),
            ({"vruZoneInfo": {"ueTypes": ["HORSE"], "zoneType": "STATIC"}}, "/vruZoneInfo/ueTypes/0"),
            (
                {"areaOfInterest": {"shape": "POLYGON", "pointList": [{"lat": 1, "lon": 1}] * 3}},
                "/areaOfInterest",
            ),
        ],
    )
    def test_what_cannot_be_acted_on_is_400_and_named(self, app, collection, body, fault, pointer):
        sent = {name: value for name, value in (body | fault).items() if value is not None}

        response = app.http.post(collection, json=sent)

        assert (response.status_code, params(response)[0]) == (400, pointer)

    def test_patch_can_drop_the_named_devices_but_not_the_area(self, app, uri):
        assert "ueIdsList" not in app.patch(uri, {"ueIdsList": None}).json()
        assert params(app.patch(uri, {"areaOfInterest": None})) == ["/areaOfInterest"]

    def test_zone_id_is_assigned_and_cannot_change(self, app, collection, body):
        del body["vruZoneId"]
        uri = app.create(collection, body)

        assert app.http.put(uri, json=body).json()["vruZoneId"] == configurations.id_of(uri)
        assert app.http.put(uri, json=body | {"vruZoneId": "x"}).json()["cause"] == "MODIFICATION_NOT_ALLOWED"

    def test_no_feature_is_agreed(self, app, collection, body):
        assert app.http.post(collection, json=body | {"suppFeat": "F"}).json()["suppFeat"] == "0"
