import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from apps.core.clients.principals import Principal
from apps.core.clients.services import create_client
from apps.core.sbi.models import EndReason
from apps.core.sbi.problems import Problem
from apps.core.sbi.services import end
from apps.vae.dynamic_group import services
from tests.support.contract import params
from tests.support.markers import all_requests
from tests.support.parties import CONFIGURATIONS, from_now, unique
from tests.support.waiting import SEVERAL_STEPS


def test_leader_is_told_now_or_when_it_connects(configure, vehicle, new_vehicle):
    absent = unique("car")
    (group, _), (later, _) = configure(vehicle), configure(absent)

    frame, late_frame = vehicle.receive(), new_vehicle(absent).receive()

    assert frame == {
        "type": "group",
        "id": frame["id"],
        "groupId": group,
        "definition": "lorries",
        "leaderId": vehicle.ue_id,
        "layer2GroupId": frame["layer2GroupId"],
        "active": True,
    }
    assert re.fullmatch("[0-9A-F]{6}", frame["layer2GroupId"])
    assert (late_frame["groupId"], late_frame["layer2GroupId"] != frame["layer2GroupId"]) == (later, True)


def test_each_real_change_is_notified_once_and_in_order(server, configure, callback, vehicle):
    group, uri = configure(unique("leader"))
    callback.script(503)

    for kind in ["leave", *["join", "join", "leave", "leave"] * 5]:
        vehicle.send(kind, groupId=group)

    joined, left = ({"resourceUri": uri, name: [vehicle.ue_id]} for name in ("joinedUeIds", "leftUeIds"))
    vehicle.round_trip()
    _refused, *accepted = all_requests(server, callback)
    assert [request.body for request in accepted] == [joined, left] * 5


def test_downlink_reaches_the_members_of_the_moment(
    app, configure, callback, subscription, new_vehicle, assert_no_downlink
):
    leader, member, leaver = new_vehicle(), new_vehicle(), new_vehicle()
    group, _ = configure(leader)
    for joiner in (member, leaver):
        joiner.do("join", groupId=group)
    assert {each.receive()["type"] for each in (leader, member, leaver)} == {"group"}
    leaver.do("leave", groupId=group)

    app.send(subscription, "close up", groupId=group)

    assert leader.texts() == member.texts() == ["close up"]
    assert "SUCCESS" in callback.wait_for(4)
    assert_no_downlink(leaver)


def test_only_the_leader_may_name_another_vehicle(configure, callback, new_vehicle):
    leader, other = new_vehicle(), new_vehicle()
    group, _ = configure(leader)

    assert other.ask("leave", groupId=group, ueId=leader.ue_id)["problem"]["status"] == 403
    leader.do("join", groupId=group, ueId=other.ue_id)
    assert other.receive()["active"] is True
    leader.do("leave", groupId=group, ueId=other.ue_id)

    assert other.receive()["active"] is False
    assert [body.get("leftUeIds") for body in callback.wait_for(2)] == [None, [other.ue_id]]


def test_unknown_and_static_groups_cannot_be_joined(operator, vehicle):
    static = operator.set_group(unique("static"), [])

    assert vehicle.ask("join", groupId=unique("unknown"))["problem"]["status"] == 404
    assert vehicle.ask("join", groupId=static)["problem"]["status"] == 403


def test_group_belongs_to_its_client(app, new_client, operator, configure, service, callback):
    group, uri = configure("car-7")
    other, body = new_client("app"), app.http.get(uri).json()
    deliveries = f"{other.subscribe(service, callback.uri)}/message-deliveries"

    refused = [
        other.http.post(CONFIGURATIONS, json=body),
        other.http.post(deliveries, json={"groupId": group, "payload": ""}),
        app.http.post(CONFIGURATIONS, json=body | {"groupId": operator.set_group(unique("static"), [])}),
    ]
    again = app.http.post(CONFIGURATIONS, json=body)

    assert [(response.status_code, params(response)) for response in refused] == [(403, ["/groupId"])] * 3
    assert (again.status_code, uri in again.json()["detail"]) == (409, True)
    app.http.delete(uri)
    other.create(CONFIGURATIONS, body)


def test_of_simultaneous_requests_one_gets_the_group(app, callback):
    body = {"groupId": unique("group"), "definition": "", "leaderId": "car-7", "notifUri": callback.uri}

    with ThreadPoolExecutor(6) as pool:
        statuses = pool.map(lambda _: app.http.post(CONFIGURATIONS, json=body).status_code, range(6))

    assert sorted(statuses) == [201, *[409] * 5]


@pytest.mark.parametrize("how", ["deleted", "revoked", "expired"])
def test_ending_dissolves_it_and_tells_the_members(
    app, operator, configure, new_receiver, subscription, vehicle, new_vehicle, how, assert_no_downlink
):
    absent, reports = unique("car"), new_receiver()
    group, uri = configure(vehicle, **({"duration": from_now(SEVERAL_STEPS)} if how == "expired" else {}))
    vehicle.receive()
    vehicle.do("join", groupId=group, ueId=absent)
    app.send(subscription, "held for the absent one", groupId=group, notifUri=reports.uri)
    vehicle.receive()

    if how == "deleted":
        app.http.delete(uri)
    elif how == "revoked":
        operator.revoke("dynamic_group.GroupConfiguration", uri)

    assert vehicle.receive()["active"] is False
    late = new_vehicle(absent)
    assert late.receive()["active"] is False
    assert reports.wait_for(1) == ["FAIL"]
    assert vehicle.ask("join", groupId=group)["problem"]["status"] == 404
    app.send(subscription, "to nobody", groupId=group)
    assert_no_downlink(late)


def test_operator_cannot_edit_or_delete_a_dynamic_group(server, operator, configure):
    group, _ = configure("car-7")
    [row] = server.rows("devices.Group", "pk", group_id=group)
    form = {"csrfmiddlewaretoken": operator.http.cookies["csrftoken"], "post": "yes"}

    operator.http.post(f"/admin/devices/group/{row['pk']}/change/", data=form | {"ue_ids": "intruder"})
    operator.http.post(
        "/admin/devices/group/", data=form | {"action": "delete_selected", "_selected_action": row["pk"]}
    )

    assert server.rows("devices.Member", "ue_id", group=row["pk"]) == [{"ue_id": "car-7"}]


def test_layer_2_ids_are_unique_until_the_pool_is_empty_and_come_back(db, settings):
    settings.VAE_LAYER2_POOL = range(0xA0, 0xA5)
    principal = Principal(create_client("app", "app")[0].pk, "app", [], [], False, 1, "", 0)

    def configure():
        body = {
            "groupId": unique("group"),
            "definition": "",
            "leaderId": "car-7",
            "notifUri": "http://127.0.0.1/",
        }
        return services.configure(principal, body)

    configs = [configure() for _ in range(5)]

    assert sorted(config.layer2_id for config in configs) == [f"0000A{digit}" for digit in range(5)]
    with pytest.raises(Problem, match="in use"):
        configure()
    end(configs[2], EndReason.DELETED)
    assert configure().layer2_id == configs[2].layer2_id
