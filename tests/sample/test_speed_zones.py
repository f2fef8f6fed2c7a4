"""The sample API, on a server whose only change is one more entry in INSTALLED_APPS."""

import itertools
import re

import pytest

from tests.support.receiver import Receiver
from tests.support.shared import ROOT
from tests.support.waiting import eventually

pytestmark = pytest.mark.own_server(DJANGO_SETTINGS_MODULE="tests.sample.settings", PYTHONPATH=ROOT)
ZONES = "/speed-zones/v1/zones"
RADIUS, METRE = 100, 1 / 110_574
_longitudes = itertools.count(1)


def circle(lon, lat=0.0):
    return {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lon": lon, "lat": lat}, "uncertainty": RADIUS}


class Zone:
    def __init__(self, server, app, **more):
        self.lon, self.receiver = next(_longitudes), Receiver()  # Its notifications are not 3GPP's.
        self.http = server.http(headers={"Authorization": f"Bearer {app.token}"})
        self.body = {"geoArea": circle(self.lon), "limit": 30, "notifUri": self.receiver.uri} | more
        self.uri = self.http.post(ZONES, json=self.body).headers["location"]
        self.id = self.uri.rpartition("/")[2]

    def patch(self, **body):
        return self.http.patch(self.uri, json=body, headers={"Content-Type": "application/merge-patch+json"})

    def drive(self, vehicle, *metres):
        """To these distances north of the centre."""
        for each in metres:
            vehicle.move(each * METRE, self.lon)

    def heard(self, number):
        return [
            body.get("objection") or ("out", "in")[body["entered"]] for body in self.receiver.wait_for(number)
        ]

    def close(self):
        self.http.delete(self.uri)
        self.http.close()
        self.receiver.close()


@pytest.fixture
def new_zone(server, app, closing):
    return lambda **more: closing(Zone(server, app, **more))


@pytest.fixture
def zone(new_zone):
    return new_zone()


@pytest.fixture
def new_car(connect, service):
    return lambda ue_id=None, **options: connect(ue_id, **options).register(service, accepts=["speedLimit"])


def limit(car, ack=True):
    frame = car.receive(ack)
    return frame["limit"] if frame["active"] else None


def test_a_frame_travels_each_way_and_the_console_shows_the_zone(operator, zone, new_car):
    car = new_car()
    assert car.ask("objection", zoneId=zone.id, text="no")["problem"]["status"] == 404
    assert car.ask("objection", zoneId=zone.id)["problem"]["cause"] == "MANDATORY_IE_MISSING"

    zone.drive(car, 0)

    frame = car.receive()
    assert frame == {"id": frame["id"], "type": "speedLimit", "zoneId": zone.id, "limit": 30, "active": True}
    car.do("objection", zoneId=zone.id, text="too slow")
    assert zone.heard(2) == ["in", "too slow"]
    assert zone.http.get(zone.uri).json()["limit"] == 30
    assert "Speed zones" in operator.http.get("/admin/").text
    assert zone.uri in operator.read(f"speed_zones/zone/{zone.id}/change/")
    assert f"Speedlimit to ue {car.ue_id}" in operator.read("trace/", q=car.ue_id)
    shapes = operator.http.get(
        "/admin/map/shapes.json", params={"bbox": f"{zone.lon - 0.1},-1,{zone.lon + 0.1},1"}
    )
    assert [each["properties"]["layer"] for each in shapes.json()["features"]] == ["speed zone"]
    assert ZONES in zone.http.get("/openapi.json").json()["paths"]


def test_dithering_on_the_border_is_one_entry_and_one_exit(zone, new_car):
    car = new_car()
    zone.drive(car, 0)
    assert limit(car) == 30

    zone.drive(car, 99, 103, 98, 104, 107, 102, 104, 101, 500, 0)

    assert zone.heard(3) == ["in", "out", "in"]
    while limit(car) is None:  # The withdrawal may have been replaced before it left.
        pass
    car.do("objection", zoneId=zone.id, text="marker")
    assert zone.heard(4) == ["in", "out", "in", "marker"]


def test_new_version_replaces_an_unanswered_one_and_the_end_withdraws(zone, new_car):
    car = new_car()
    zone.drive(car, 0)
    assert limit(car, ack=False) == 30
    car.close()

    assert zone.patch(limit=50).json()["limit"] == 50
    assert zone.http.put(zone.uri, json=zone.body | {"limit": 70}).status_code == 200

    back = new_car(car.ue_id)
    assert limit(back) == 70
    zone.http.delete(zone.uri)
    assert limit(back) is None


def test_moving_the_area_moves_those_who_stand_still(zone, new_car):
    here, there = new_car(), new_car()
    zone.drive(here, 0)
    zone.drive(there, 1000)
    assert (limit(here), zone.heard(1)) == (30, ["in"])  # Only one vehicle's notifications keep their order.
    corners = [{"lon": zone.lon + x / 100, "lat": y * METRE} for x, y in ((-1, 900), (1, 900), (0, 1500))]

    changed = zone.patch(geoArea={"shape": "POLYGON", "pointList": corners})

    assert "point" not in changed.json()["geoArea"]
    assert limit(there) == 30
    assert sorted((body["ueId"], body["entered"]) for body in zone.receiver.wait_for(3)[1:]) == sorted(
        [(here.ue_id, False), (there.ue_id, True)]
    )


def test_vehicle_that_does_not_accept_the_frame_refuses_it_and_gets_it_once_it_does(
    server, app, subscription, zone, vehicle, service
):
    zone.drive(vehicle, 0)
    server.wait_for("devices.Holder", ue_id=vehicle.ue_id, missed=True)
    server.wait_for("devices.Receipt", ue_id=vehicle.ue_id, refusal__contains="accepts")
    app.send(subscription, "marker", ueId=vehicle.ue_id)
    assert vehicle.texts() == ["marker"]

    vehicle.register(service, accepts=["speedLimit"])

    assert limit(vehicle) == 30


def test_parked_vehicle_stays_and_one_that_is_gone_leaves(new_zone, new_car):
    zone = new_zone(staleAfter=1)
    parked, gone = new_car(), new_car()
    for car in (parked, gone):
        zone.drive(car, 0)
        assert limit(car) == 30
    assert zone.heard(2) == ["in", "in"]

    gone.close()

    assert zone.receiver.wait_for(3)[2] == {"resourceUri": zone.uri, "ueId": gone.ue_id, "entered": False}
    parked.do("objection", zoneId=zone.id, text="still here")
    assert zone.heard(4) == ["in", "in", "out", "still here"]
    assert limit(new_car(gone.ue_id)) is None


def test_crossings_are_told_once_over_two_links_and_a_crash(server, new_zone, new_car):
    zone = new_zone(staleAfter=600)
    other_link = server.start_more("link")
    car = new_car()
    zone.drive(car, 0)
    assert limit(car) == 30

    car = new_car(car.ue_id, link=other_link)
    zone.drive(car, 10, 500)
    assert zone.heard(2) == ["in", "out"]
    zone.drive(car, 0)
    eventually(lambda: len(server.rows("outbox.Notification", "pk", subject=car.ue_id, state="sent")) == 3)
    server.others[-1].popen.kill()
    car = new_car(car.ue_id)
    zone.drive(car, 5)
    car.do("objection", zoneId=zone.id, text="marker")
    zone.drive(car, 500)

    assert zone.heard(5) == ["in", "out", "in", "marker", "out"]


def test_the_guide_quotes_the_sample():
    guide = (ROOT / "docs/contributors/add-an-api.md").read_text()
    source = "".join(path.read_text() for path in (ROOT / "tests/sample/speed_zones").glob("*.py"))

    assert [block in source for block in re.findall(r"```python\n(.*?)```", guide, re.DOTALL)] == [True] * 3
