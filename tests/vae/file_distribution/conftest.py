import hashlib
import random

import httpx
import pytest

from tests.support.parties import DISTRIBUTIONS, from_now
from tests.support.waiting import eventually

CONTENT = random.Random(29486).randbytes(300_000)


def circle(lat, lon, radius):
    return {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lon": lon, "lat": lat}, "uncertainty": radius}


def entry(uri, **more):
    return {
        "fileUri": uri,
        "fileDisplayUri": "map:tile-12",
        "fileEarFetchTime": "2020-01-01T00:00:00Z",
        "fileLatFetchTime": from_now(600),
        "completionTime": "2099-01-01T00:00:00Z",
        "keepUpdateInterval": 0,
        "fileStatus": "SENT",
    } | more


@pytest.fixture
def here(request):
    """A place of the test's own, since distributions reach every vehicle in their area."""
    number = int(hashlib.sha256(request.node.nodeid.encode()).hexdigest(), 16)
    return -60 + number % 997 / 100, 60 + number % 991 / 10


@pytest.fixture
def origin(new_receiver):
    receiver = new_receiver()
    receiver.answer = lambda request: (200, {}, CONTENT)
    return receiver


@pytest.fixture
def distribute(app, origin, here):
    made = []

    def distribute(file=None, **more):
        body = {
            "fileLists": [entry(origin.uri, **file or {})],
            "geoArea": circle(*here, 300),
            "maxBitrate": "1 Gbps",
            "maxDelay": 500,
        }
        made.append(app.create(DISTRIBUTIONS, body | more))
        return made[-1]

    yield distribute
    for uri in made:
        app.http.delete(uri)


@pytest.fixture
def shows(app):
    """Waits until GET shows this text in an attribute of the first file, and returns that file."""

    def shows(uri, text, attribute="fileStatus"):
        def probe():
            first = app.http.get(uri).json()["fileLists"][0]
            return text in first.get(attribute, "") and first

        return eventually(probe, 60)

    return shows


@pytest.fixture
def files(fleet, closing):
    return closing(
        httpx.Client(headers={"Authorization": f"Bearer {fleet.token}"}, trust_env=False, timeout=30)
    )


@pytest.fixture
def assert_no_file(assert_no_downlink):
    """A marker overtakes the files in a backlog, but they are written in the same turn of the link's loop."""

    def assert_no_file(*vehicles):
        assert_no_downlink(*(vehicle.round_trip() for vehicle in vehicles))
        assert [frame for vehicle in vehicles for frame in vehicle.round_trip().pushed] == []

    return assert_no_file
