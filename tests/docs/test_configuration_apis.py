"""The examples of the seven APIs, in the README's second terminal."""

import re

import pytest

from tests.support.parties import unique

pytestmark = pytest.mark.any_mode
PAGE = "docs/applications/configuration-apis.md"


@pytest.fixture
def example(follow, reader, app):
    terminals = []
    reader.own |= {name: unique(name) for name in ("school", "walker-1")}

    def example(section):
        terminals.append(follow(PAGE, section))
        return terminals[-1]

    yield example
    for terminal in terminals:
        app.http.delete(re.search(r"location: (\S+)", terminal.screen.read_text())[1])


def test_pedestrian_enters_and_leaves_the_zone(example, reader, callback):
    walker = example("VRU zones")
    walker.shows('"type": "zone"')
    walker.type(re.search(r"To leave, type `(.+?)`", reader.page(PAGE))[1])

    walker.shows('"active": false')
    assert ["duration" in each["enterLeaveInfo"] for each in callback.wait_for(2)] == [True, False]


class TestWithTheRight:
    @pytest.fixture
    def app(self, new_client):
        return new_client("app", "--positions")

    def test_host_is_listed_as_the_page_codes_it(self, example, reader, callback):
        example("HD map").shows('"type": "reporting"')

        host = callback.wait_for(1)[0]["nearbyUeInfo"][0]
        coded = re.search("`(10 [0-9A-F ]+)`", reader.page(PAGE))[1].replace(" ", "")
        assert host["location"]["eutraLocation"]["geographicalInformation"] == coded


@pytest.mark.parametrize(("section", "kind"), [("Sessions", "session"), ("PC5 provisioning", "pc5")])
def test_vehicle_takes_it_and_that_is_reported(example, callback, section, kind):
    example(section).shows(f'"type": "{kind}"')

    assert callback.wait_for(1)[0]["result"] == "SUCCESS"


def test_vehicle_becomes_the_relay(example, reader):
    example("V2V configuration").shows(f'"relayUeIds": ["{reader.own["car-7"]}"]')


def test_vehicle_gets_the_schedule(example):
    example("V2P schedules").shows('"periodicity": 10}], "requirements"')


def test_vehicle_that_ends_is_reported(example, reader, server, callback):
    vehicle = example("Service and QoS control")
    server.wait_for("qos_control.WatchedLink", ue_id=reader.own["car-7"])

    vehicle.close()

    assert callback.wait_for(1)[0]["adaptReports"][0]["qosChangeInfo"] == {"loa": "0_NO_AUTOMATION"}
