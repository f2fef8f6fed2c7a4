from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apps.core.geo import circles
from tests.client.watching import take, until
from tests.support.parties import unique
from vaeclient import Problem, Progress, Withdrawal, circle

pytestmark = pytest.mark.any_mode
LAT, LON = -33.9, 151.2
TRIANGLE = {
    "shape": "POLYGON",
    "pointList": [{"lat": -34, "lon": 151}, {"lat": -34, "lon": 151.4}, {"lat": -33.8, "lon": 151.2}],
}


@pytest.mark.parametrize(
    "where", [{"geo_id": circle(LAT, LON, 500)}, {"geo_area": TRIANGLE}], ids=["circle", "polygon"]
)
async def test_hazard_is_counted_and_withdrawn(new_centre, new_car, service, where):
    end = (datetime.now(UTC) + timedelta(minutes=5)).replace(microsecond=0)
    async with new_centre() as centre, new_car() as car, new_car() as refusing:
        warnings = await centre.subscribe(service)
        ice = await warnings.send("Ice", duration=end, **where)
        assert await warnings.progress(ice) == Progress(acknowledged=0, refused=0)

        await car.move(LAT, LON)
        await refusing.move(LAT, LON)
        [downlink] = await take(car)
        refusing.refuse(await anext(refusing), "No display")
        while await warnings.progress(ice) != Progress(acknowledged=1, refused=1):
            pass

        await warnings.withdraw(ice)
        [withdrawal] = await take(car)
        await warnings.withdraw(ice)
        with pytest.raises(Problem) as ended:
            await warnings.progress(ice)

    assert (type(withdrawal), withdrawal.ref, ended.value.status) == (Withdrawal, downlink.id, 404)
    assert (downlink.expires, downlink.geo_area) == (end, where.get("geo_area"))


async def test_only_a_delivery_can_be_withdrawn(new_centre, app, service):
    async with new_centre() as centre:
        warnings = await centre.subscribe(service)
        with pytest.raises(ValueError, match="not the URI of a delivery"):
            await warnings.withdraw(warnings.uri)
        assert app.http.get(warnings.uri).status_code == 200


async def test_withdrawn_downlink_is_not_warned_of_at_the_end(new_centre, service, caplog):
    async with new_centre() as centre:
        warnings = await centre.subscribe(service)
        await warnings.withdraw(await warnings.send("x", ue_id=unique("absent")))
        await warnings.send("y", ue_id=unique("absent"))

    assert "1 downlinks have no report yet" in caplog.text


async def test_unknown_area_is_logged_once(new_centre, service, caplog):
    name = unique("tunel")
    async with new_centre() as centre:
        warnings = await centre.subscribe(service)
        for geo_id in (name, name, circle(LAT, LON, 500)):
            await warnings.send("x", geo_id=geo_id, report=False)

    assert [record.getMessage() for record in caplog.records if record.name == "vaeclient"] == [
        f"The server warns: No area has the geoId {name}, and no vehicle has subscribed to it"
    ]


async def test_wrong_clock_is_warned_of(new_car, client_of, fleet):
    heard = []
    async with new_car(client=client_of(fleet, on_warning=heard.append)) as car:
        await car.move(LAT, LON, time=datetime.now(UTC) - timedelta(hours=2))
        await until(lambda: heard)

    assert heard == ["/time is over 300 s ago, so it routes nothing."]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.floats(-90, 90), st.floats(-180, 180), st.floats(1, 50_000))
def test_server_reads_each_circle_as_it_was_meant(lat, lon, radius):
    read = circles.named(circle(lat, lon, radius))

    assert (read.lat, read.lon, read.radius) == pytest.approx((lat, lon, radius), abs=1e-7)


@pytest.mark.parametrize("arguments", [(LON, LAT, 5), (float("nan"), 0, 5), (0, 0, 0), (0, 0, float("inf"))])
def test_what_is_no_circle_is_refused(arguments):
    with pytest.raises(ValueError, match="is not a"):
        circle(*arguments)
