"""Requirements with no NRM server."""

import pytest

from tests.support.parties import REQUIREMENTS, unique
from tests.support.waiting import eventually


def test_outcome_names_the_requirement(require, outcomes):
    uri = require("HIGH", ueId=unique("car"))

    assert outcomes.wait_for(1) == [{"resourceUri": uri, "result": "SUCCESSFUL"}]


def test_high_overtakes_the_backlog_of_a_connected_vehicle(
    app, service, subscription, require, outcomes, connect, assert_held_back
):
    vehicle = connect(max_queue=None).register(service, "bulk")
    require("HIGH", ueId=vehicle.ue_id)
    outcomes.wait_for(1)
    for number in range(100):
        app.send(subscription, number, ueId=vehicle.ue_id, serviceId="bulk", receptionRepReq=False)
    window = [vehicle.receive(ack=False) for _ in range(64)]

    app.send(subscription, "brake", ueId=vehicle.ue_id)

    assert_held_back(vehicle)
    vehicle.send("ack", id=window[0]["id"])
    assert vehicle.texts(3) == ["brake", "64", "65"]


def test_levels_order_what_is_held_until_they_end(app, subscription, require, outcomes, connect):
    ue_id = unique("car")
    uris = {level: require(level, ueId=ue_id, serviceId=level) for level in ("HIGH", "MEDIUM", "LOW")}
    outcomes.wait_for(3)
    for name in ("LOW", "none", "MEDIUM", "HIGH"):
        app.send(subscription, name, ueId=ue_id, serviceId=name)
    app.http.delete(uris["HIGH"])
    app.send(subscription, "released", ueId=ue_id, serviceId="HIGH")

    assert connect(ue_id).register(*uris, "none").texts(5) == ["HIGH", "MEDIUM", "none", "released", "LOW"]


def test_no_client_can_hold_back_anothers_messages(
    app, new_client, service, subscription, require, outcomes, connect
):
    ue_id = unique("car")
    require("LOW", new_client("app"), ueId=ue_id)
    outcomes.wait_for(1)
    app.send(subscription, "first", ueId=ue_id)
    app.send(subscription, "second", ueId=ue_id, serviceId="other")

    assert connect(ue_id).register(service, "other").texts(2) == ["first", "second"]


def test_groups_level_covers_its_messages_and_its_members(
    server, app, operator, service, subscription, require, outcomes, connect
):
    group, ue_id = operator.set_group(unique("group"), []), unique("car")
    require("HIGH", groupId=group)
    assert outcomes.results(1) == ["SUCCESSFUL"]
    operator.set_group(group, [ue_id])
    eventually(lambda: server.rows("devices.Precedence", "pk", address=f"ue:{ue_id}"))

    app.send(subscription, "bulk", ueId=ue_id, serviceId="bulk")
    app.send(subscription, "group", groupId=group)
    app.send(subscription, "member", ueId=ue_id)

    assert connect(ue_id).register(service, "bulk").texts(3) == ["group", "member", "bulk"]


def test_high_uplink_overtakes_the_outbox_backlog(
    service, callback, subscription, require, outcomes, new_vehicle
):
    chatty, urgent = new_vehicle(), new_vehicle()
    require("HIGH", ueId=urgent.ue_id)
    outcomes.wait_for(1)
    callback.answer = lambda request: (503, {"Retry-After": "2"})
    for number in range(100):
        chatty.uplink(service, number)
    urgent.uplink(service, "crash")
    callback.wait_for_requests(1)

    callback.answer = lambda request: 204

    assert callback.texts(101).index("crash") < 20


def test_missing_group_fails_and_a_foreign_one_is_403(app, new_client, configure, require, outcomes):
    group, configuration = configure("car-7")
    body = app.http.get(require("LOW", groupId=group)).json()
    assert outcomes.results(1) == ["SUCCESSFUL"]
    assert new_client("app").http.post(REQUIREMENTS, json=body).status_code == 403

    app.http.delete(configuration)
    require("LOW", groupId=unique("unknown"))

    assert outcomes.results(3) == ["SUCCESSFUL", "FAILURE", "FAILURE"]


@pytest.mark.own_server(VAE_LEVEL_CAPACITY="HIGH=3, low=0")
class TestCapacity:
    def test_level_is_granted_up_to_its_capacity(self, app, require, outcomes):
        uris = [require("HIGH", ueId=f"car-{number}") for number in range(8)]

        assert sorted(outcomes.results(8)) == ["FAILURE"] * 5 + ["SUCCESSFUL"] * 3
        for level, result in (("MEDIUM", "SUCCESSFUL"), ("LOW", "FAILURE")):
            uris.append(require(level, ueId="car-9"))
            assert outcomes.results(len(uris))[-1] == result
        for uri in uris:
            app.http.delete(uri)

    def test_group_that_outgrows_it_fails_and_frees_its_places(self, app, operator, require, outcomes):
        group = operator.set_group(unique("group"), ["a", "b", "c"])
        require("HIGH", groupId=group)
        outcomes.wait_for(1)

        operator.set_group(group, ["a", "b", "c", "d"])

        outcomes.wait_for(2)
        uri = require("HIGH", ueId="e")
        assert outcomes.results(3) == ["SUCCESSFUL", "FAILURE", "SUCCESSFUL"]
        app.http.delete(uri)
