import pytest

from tests.support.conformance import ApiContract
from tests.support.contract import ExpiryContract, ResourceContract, params
from tests.support.parties import DISTRIBUTIONS
from tests.vae.file_distribution.conftest import circle, entry

LATER = {
    "fileEarFetchTime": "2098-01-01T00:00:00Z",
    "fileLatFetchTime": "2099-01-01T00:00:00Z",
    "fileStatus": "PENDING",
}
POINT = {"point": {"lon": 0, "lat": -80}}
AXES = {"uncertaintyEllipse": {"semiMajor": 90.5, "semiMinor": 10, "orientationMajor": 30}, "confidence": 68}
SECTOR = {"innerRadius": 10, "uncertaintyRadius": 5, "offsetAngle": 0, "includedAngle": 90, "confidence": 68}


def polygon(*corners):
    return {"shape": "POLYGON", "pointList": [{"lon": lon, "lat": lat} for lon, lat in corners]}


class TestApi(ApiContract):
    definition = "TS29486_VAE_FileDistribution"

    @pytest.fixture
    def steering(self, callback):
        valid = {
            "fileLists": [entry(callback.uri, **LATER)],
            "geoArea": circle(-80, 0, 10),
            "maxBitrate": "1 bps",
        }
        return {"body": valid | {"duration": None}}


class TestDistribution(ResourceContract, ExpiryContract):
    model = "file_distribution.FileDistribution"
    required = ("fileLists", "geoArea", "maxBitrate", "maxDelay")

    @pytest.fixture
    def collection(self):
        return DISTRIBUTIONS

    @pytest.fixture
    def body(self, callback):
        return {
            "groupId": "convoy",
            "fileLists": [entry(callback.uri, **LATER, fileSize=5, uniAvailability=True, fileRepetition=2)],
            "serviceClass": "hd-map",
            "geoArea": circle(-80, 0, 10),
            "maxBitrate": "2.5 Mbps",
            "maxDelay": 500,
            "duration": "2099-01-01T00:00:00Z",
            "localMbmsInfo": {
                "mbmsEnbIpv6MulAddr": "ff3e::1/128",
                "bmscIpv4Addr": "192.0.2.1",
                "bmscPort": 9,
            },
            "localMbmsActInd": True,
            "qoeMetrics": ["LOSS_OBJECT"],
            "suppFeat": "0",
        }

    @pytest.mark.parametrize(
        "area",
        [
            {"shape": "POINT", **POINT},
            {"shape": "POINT_ALTITUDE", **POINT, "altitude": -3.5},
            {"shape": "POINT_UNCERTAINTY_ELLIPSE", **POINT, **AXES},
            {"shape": "POINT_ALTITUDE_UNCERTAINTY", **POINT, **AXES, "altitude": 1, "uncertaintyAltitude": 2},
            {"shape": "ELLIPSOID_ARC", **POINT, **SECTOR},
            polygon((0, -80), (1, -80), (1, -81)),
        ],
        ids=lambda area: area["shape"],
    )
    def test_every_shape_is_accepted(self, app, body, area):
        assert app.http.post(DISTRIBUTIONS, json=body | {"geoArea": area}).json()["geoArea"] == area

    @pytest.mark.parametrize(
        ("change", "pointer", "reason"),
        [
            ({"geoArea": polygon((0, 0), (1, 1), (1, 0), (0, 1))}, "/geoArea", "crosses itself"),
            ({"geoArea": polygon((0, 0), (1, 0), (2, 0))}, "/geoArea", "no area"),
            ({"geoArea": polygon((0, 0), (1, 0))}, "/geoArea/pointList", "at least 3"),
            ({"geoArea": circle(0, 0, 6e6)}, "/geoArea", "5000 km"),
            ({"geoArea": circle(91, 0, 1)}, "/geoArea/point/lat", "-90 to 90"),
            ({"geoArea": {"shape": "POINT_UNCERTAINTY_CIRCLE", **POINT}}, "/geoArea/uncertainty", "required"),
            ({"geoArea": {"shape": "DISTANCE_DIRECTION"}}, "/geoArea/shape", "one of POINT"),
            ({"maxBitrate": "2Mbps"}, "/maxBitrate", "a space"),
            ({"maxBitrate": "0 bps"}, "/maxBitrate", "at least 1 bps"),
            ({"fileLists": []}, "/fileLists", "at least 1"),
            ({"localMbmsInfo": {"bmscIpv6Addr": "FF3E::1"}}, "/localMbmsInfo/bmscIpv6Addr", "ff3e::1"),
            ({"fileUri": "file:///etc/passwd"}, "/fileLists/0/fileUri", "http or https"),
            ({"fileSize": 2**40}, "/fileLists/0/fileSize", "limit of 4294967296"),
            ({"fileLatFetchTime": "2097-01-01T00:00:00Z"}, "/fileLists/0/fileLatFetchTime", "before"),
            ({"fileLatFetchTime": "2020-01-01T00:00:00Z"}, "/fileLists/0/fileLatFetchTime", "past"),
        ],
    )
    def test_what_cannot_be_done_is_400_with_the_reason(self, app, body, change, pointer, reason):
        (body["fileLists"][0] if pointer.startswith("/fileLists/") else body).update(change)

        response = app.http.post(DISTRIBUTIONS, json=body)

        assert params(response) == [pointer]
        assert reason in response.json()["detail"]
