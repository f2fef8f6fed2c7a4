from datetime import UTC, datetime, timedelta

import pytest

from tests.client.watching import take
from tests.support.configurations import METRE, Place
from vaeclient import CONFIGURATIONS, Configuration, Crossing, Neighbours, Outcome, QosChange, Webhook, circle

pytestmark = pytest.mark.any_mode


@pytest.fixture
def seeing_centre(new_centre, new_client, client_of):
    return lambda **options: new_centre(client_of(new_client("app", "--positions")), **options)


async def test_pedestrian_crosses_a_zone_that_then_moves(seeing_centre, new_car):
    lon = Place().lon
    async with (
        seeing_centre(webhook=Webhook()) as centre,
        new_car(accepts=["zone"], ueType="PEDESTRIAN") as walker,
    ):
        zone = await centre.add_zone(circle(0, lon, 50), vruZoneId="school")
        await walker.move(10 * METRE, lon)
        [given], [entry] = await take(walker), await take(centre)
        await zone.change(areaOfInterest=zone.data["areaOfInterest"] | {"uncertainty": 2})
        [leaving] = await take(centre)

    assert (type(given), given.type, given.active) == (Configuration, "zone", True)
    assert zone.uri.endswith(given.config_id)
    assert [(type(each), each.ue_id, each.zone_id, each.entered) for each in (entry, leaving)] == [
        (Crossing, walker.ue_id, "school", entered) for entered in (True, False)
    ]


async def test_neighbours_come_with_their_coordinates(seeing_centre, new_car):
    lon = Place().lon
    async with seeing_centre() as centre, new_car() as host, new_car() as other:
        await host.move(0, lon)
        await other.move(-40 * METRE, lon)
        await centre.watch_around(host.ue_id, 100)
        async for heard in centre:
            if heard.nearby:
                break

    assert (type(heard), heard.host.ue_id) == (Neighbours, host.ue_id)
    assert heard.nearby == [
        (other.ue_id, pytest.approx(-40 * METRE, abs=METRE), pytest.approx(lon, abs=2 * METRE), 40)
    ]


async def test_session_is_started_changed_and_hung_up(either_centre, new_car, service):
    async with either_centre() as centre, new_car(accepts=["session"]) as car:
        session = await centre.start_session(car.ue_id, service, qos={"pqi": 59})
        [asked], outcomes = await take(car), await take(centre)
        await session.change(appQosReq={"pqi": 58})
        [changed] = await take(car)
        outcomes += await take(centre)
        await car.hang_up(asked.config_id)
        outcomes += await take(centre)

    assert changed.data["qos"] == {"pqi": 58}
    assert {(type(each), each.resource) for each in outcomes} == {(Outcome, session.uri)}
    assert [(each.action, each.succeeded) for each in outcomes] == [
        ("ESTABLISHMENT", True),
        ("UPDATE", True),
        ("UPDATE", False),
    ]


async def test_configurations_arrive_and_end_with_the_application(new_centre, new_car, service):
    start = datetime(2090, 1, 1, tzinfo=UTC)
    async with new_car(accepts=CONFIGURATIONS) as car:
        async with new_centre() as centre:
            await centre.configure_v2v(service=service, relays=[car.ue_id])
            await centre.provision_pc5(service, ue_id=car.ue_id, plmns=[("001", "01")])
            await centre.schedule_v2p([(start, start + timedelta(seconds=1))], every=10, service=service)
            given = {each.type: each.data for each in await take(car, 3)}
            [outcome] = await take(centre)
        taken = await take(car, 3)

    assert (given["v2v"]["relayUeIds"], given["pc5"]["plmnList"]) == (
        [car.ue_id],
        [{"mcc": "001", "mnc": "01"}],
    )
    assert (given["schedule"]["patterns"][0]["periodicity"], outcome.succeeded) == (10, True)
    assert {(each.type, each.active) for each in taken} == {(kind, False) for kind in given}


async def test_agreeing_to_a_proposal_adapts_the_vehicle(server, new_centre, new_car):
    async with new_centre(webhook=Webhook()) as centre:
        async with new_car() as car:
            await centre.watch_links(ue_id=car.ue_id)
            server.wait_for("qos_control.WatchedLink", ue_id=car.ue_id)
        proposal = await anext(centre)
        centre.agree(proposal)
        [change] = await take(centre)

    assert (proposal.levels, type(change), change.ue_ids) == ({car.ue_id: 0}, QosChange, [car.ue_id])


async def test_apis_without_a_websocket_ask_for_a_webhook(new_centre):
    async with new_centre() as centre:
        for call in (centre.add_zone(circle(1, 2, 3)), centre.watch_links(ue_id="a")):
            with pytest.raises(ValueError, match="webhook"):
                await call
