"""A recorded drive through Munich, played by a fleet through live hazards."""

import asyncio
import base64
import json
import math
import random
from collections import Counter
from itertools import count, cycle
from typing import NamedTuple
from urllib.parse import urlsplit

import orjson
import pytest

from benchmarks import load
from benchmarks.stage import allow_many_sockets, until
from tests.support.parties import from_now
from tests.support.shared import shared_file

pytestmark = pytest.mark.own_server

VEHICLES, HAZARDS = 1000, 300
STRIDE = 40  # A vehicle reports every 40th fix, and the next vehicle the ones after those.
TOGETHER = 25  # So many set off in each round. In a round, all that are under way report one fix.
GRAZE = 0.5  # Metres. No fix is closer than this to a border.
PATIENCE = 240  # For one step. It only ends a failed test.
MUNICH, MARKER = "geo:48.14,11.5;u=50000", "marker"


def metres_per_degree(lat):
    """North and east, from the radii of curvature of WGS 84. Within a hazard, the error is millimetres."""
    axis, eccentricity_squared = 6_378_137, 0.00669437999014
    w = math.sqrt(1 - eccentricity_squared * math.sin(math.radians(lat)) ** 2)
    north, east = axis * (1 - eccentricity_squared) / w**3, axis / w * math.cos(math.radians(lat))
    return math.radians(north), math.radians(east)


class Hazard(NamedTuple):
    lat: float
    lon: float
    reach: int  # The radius, or half the side.
    is_square: bool

    def depths(self, fixes):
        """How many metres each fix is inside. Negative for one that is outside."""
        north, east = metres_per_degree(self.lat)
        offsets = [(abs(lat - self.lat) * north, abs(lon - self.lon) * east) for lat, lon in fixes]
        return [self.reach - (max if self.is_square else math.hypot)(*each) for each in offsets]

    def area(self):
        if not self.is_square:
            return {"geoId": f"geo:{self.lat},{self.lon};u={self.reach}"}
        up, right = (self.reach / each for each in metres_per_degree(self.lat))
        signs = (-1, -1), (1, -1), (1, 1), (-1, 1)
        corners = [{"lat": self.lat + y * up, "lon": self.lon + x * right} for y, x in signs]
        return {"geoArea": {"shape": "POLYGON", "pointList": corners}}


@pytest.fixture(scope="module")
def fixes():
    records = json.loads(shared_file("data/barefoot-x0001-001.json").read_text())
    points = [record["point"].removeprefix("POINT(").removesuffix(")").split() for record in records]
    return [(float(lat), float(lon)) for lon, lat in points]


@pytest.fixture(scope="module")
def hazards(fixes):
    """Hazards on and beside the road, each with the numbers of the fixes that lie in it."""
    chance, found = random.Random(29486), {}
    while len(found) < HAZARDS:
        lat, lon = (round(each + chance.uniform(-0.0006, 0.0006), 6) for each in chance.choice(fixes))
        hazard = Hazard(lat, lon, chance.randint(20, 70), is_square=len(found) % 10 == 0)
        depths = hazard.depths(fixes)
        if min(map(abs, depths)) > GRAZE:
            found[hazard] = {number for number, depth in enumerate(depths) if depth > 0}
    return found


class Car(load.Vehicle):
    def __init__(self, ue_id, route, entered):
        super().__init__(ue_id)
        self.route, self.entered, self.heard = iter(route), entered, Counter()
        self.got = lambda frame: self.heard.update([base64.b64decode(frame["payload"]).decode()])

    async def drive_on(self):
        """Reports its next fix. Returns whether there was one."""
        if fix := next(self.route, None):
            frame = {"type": "position", "id": "fix", "lat": fix[0], "lon": fix[1]}
            assert await self.ask(load.masked(orjson.dumps(frame))) == {"type": "ack", "id": "fix"}
        return bool(fix)

    def lacks(self):
        return self.entered - self.heard.keys()


async def drive(cars, connect):
    under_way = []
    for start in count(0, TOGETHER):
        async with asyncio.timeout(PATIENCE):
            under_way += await asyncio.gather(*map(connect, cars[start : start + TOGETHER]))
            moved = await asyncio.gather(*(car.drive_on() for car in under_way))
        if not (under_way := [car for car, has_moved in zip(under_way, moved, strict=True) if has_moved]):
            return


async def wait_for_each(cars, condition):
    for car in cars:
        try:
            await until(lambda car=car: condition(car) or car.lost, PATIENCE)
        except TimeoutError:
            pytest.fail(f"{car.ue_id} lacks {sorted(car.lacks()) or MARKER}")
        assert not car.lost


@pytest.mark.parametrize("processes", [1, 2])
def test_every_vehicle_gets_each_hazard_that_it_entered_once_and_no_other(
    server, app, fleet, service, subscription, new_vehicle, assert_no_downlink, fixes, hazards, processes
):
    allow_many_sockets()
    links = [server.link, *(server.start_more("link") for _ in range(processes - 1))]
    for name, hazard in enumerate(hazards):
        app.send(subscription, name, duration=from_now(3600), receptionRepReq=False, **hazard.area())
    assert_no_downlink(*(new_vehicle(link=link) for link in links))  # So each link has read the hazards.
    entered = [
        {str(name) for name, inside in enumerate(hazards.values()) if first in {n % STRIDE for n in inside}}
        for first in range(STRIDE)
    ]
    assert min(map(len, entered)) > 10
    assert HAZARDS / 2 < len(set().union(*entered)) < HAZARDS
    cars = [Car(f"{service}-{n}", fixes[n % STRIDE :: STRIDE], entered[n % STRIDE]) for n in range(VEHICLES)]
    ports = cycle(urlsplit(link).port for link in links)

    async def play():
        try:
            await drive(cars, lambda car: car.register(next(ports), fleet.token, service))
            await wait_for_each(cars, lambda car: not car.lacks())
            await asyncio.to_thread(app.send, subscription, MARKER, geoId=MUNICH, receptionRepReq=False)
            await wait_for_each(cars, lambda car: MARKER in car.heard)
        finally:
            for car in cars:
                if car.upgraded:
                    car.close()

    asyncio.run(play())

    for car in cars:
        assert car.heard == Counter([*car.entered, MARKER]), car.ue_id
