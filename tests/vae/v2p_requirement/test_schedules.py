from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apps.vae.v2p_requirement import schedules
from tests.support.configurations import V2P, id_of, until, v2p, window
from tests.support.parties import unique

START = datetime(2090, 1, 1, tzinfo=UTC)


def pattern(*windows, **more):
    return {"timeWindows": [window(*each) for each in windows]} | more


def test_device_has_one_schedule_of_all_that_concern_it(
    app, new_client, create, operator, car, new_car, service, assert_no_downlink
):
    other_app, stranger = new_client("app"), new_car(services=["other"])
    group = operator.set_group(unique("group"), [car.ue_id])
    first = create(V2P, v2p((0, 4), periodicity=20, serviceId=service, paramOverPc5="abc"))
    assert car.receive()["patterns"] == [pattern((0, 4), periodicity=20)]

    second = create(V2P, v2p((2, 6), (10, 11), periodicity=20, groupId=group), other_app)

    frame = car.receive()
    assert frame["patterns"] == [pattern((0, 6), (10, 11), periodicity=20)]
    assert frame["requirements"] == [
        {"configId": id_of(first), "serviceId": service, "qos": {"pqi": 58}, "paramOverPc5": "abc"},
        {"configId": id_of(second), "groupId": group, "qos": {"pqi": 58}},
    ]
    assert new_car().receive()["patterns"] == [pattern((0, 4), periodicity=20)]
    assert_no_downlink(stranger, service="other")

    other_app.patch(second, {"trafficPattern": pattern((2, 6), periodicity=30)})
    assert car.receive()["patterns"] == [pattern((0, 4), periodicity=20), pattern((2, 6), periodicity=30)]
    app.http.delete(first)
    assert car.receive().items() >= {"patterns": [pattern((2, 6), periodicity=30)], "active": True}.items()
    other_app.http.delete(second)
    assert car.receive().items() >= {"patterns": [], "requirements": [], "active": False}.items()


def test_absent_device_gets_only_the_last_schedule_though_its_cause_has_ended(
    server, app, create, car, new_car, service, assert_no_downlink
):
    car.close()
    uris = [create(V2P, v2p((start, start + 1), serviceId=service)) for start in (0, 5, 10)]
    for uri in uris:
        server.wait_for("devices.Holder", state__resource=id_of(uri))
    app.http.delete(uris[2])

    back = new_car(car.ue_id)

    assert back.receive()["patterns"] == [pattern((0, 1), (5, 6))]
    assert_no_downlink(back)


def test_provisionings_that_come_at_once_all_end_up_in_the_schedule(create, car, service):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda start: create(V2P, v2p((start, start + 1), serviceId=service)), range(12)))

    until(car, patterns=[pattern((0, 12))])


def test_v1ae_vehicle_gets_the_next_16_starts(server, create, new_xml_vehicle, service):
    vehicle = new_xml_vehicle(xsd=True).agree("Sucess")

    uri = create(V2P, v2p((0, 1), (5, 6), periodicity=10, serviceId=service))

    told = vehicle.receive()
    starts = [(START + timedelta(seconds=5 * n)).isoformat().replace("+00:00", "Z") for n in range(16)]
    assert told["tx-schedule"].split() == told["rx-schedule"].split() == starts
    assert b"<V2P-schedule-config-req>" in vehicle.last.raw
    server.wait_for("devices.Holder", state__resource=id_of(uri), answer="SUCCESS")


WINDOWS = st.lists(st.tuples(st.integers(0, 40), st.integers(1, 10)), min_size=1, max_size=4).map(
    lambda pairs: [(start, start + length) for start, length in pairs]
)


@pytest.mark.any_mode
@given(st.lists(WINDOWS, min_size=1, max_size=4))
def test_merged_windows_cover_the_same_seconds_and_do_not_touch(parts):
    [merged] = schedules.merge([{"trafficPattern": pattern(*each)} for each in parts])["patterns"]

    found = [(int(each["startTime"][17:19]), int(each["stopTime"][17:19])) for each in merged["timeWindows"]]
    assert [s for each in found for s in range(*each)] == sorted(
        {s for p in parts for w in p for s in range(*w)}
    )
    assert all(first[1] < second[0] for first, second in pairwise(found))


@pytest.mark.any_mode
@given(WINDOWS, st.sampled_from([0, 10, 60]), st.integers(-5, 500))
def test_next_starts_are_those_of_the_windows_that_have_not_ended(windows, period, now):
    patterns = [pattern(*windows, **({"periodicity": period} if period else {}))]

    found = schedules.next_starts(patterns, START + timedelta(seconds=now), 16)

    turns = range(0, 2000, period) if period else [0]
    wanted = sorted({start + turn for start, stop in windows for turn in turns if stop + turn > now})
    assert [(each - START).total_seconds() for each in found] == wanted[:16]
