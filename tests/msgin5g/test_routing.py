import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.contract import params
from tests.support.markers import all_requests, assert_no_message
from tests.support.messaging import (
    DELIVER,
    FAILURE,
    REGISTRATIONS,
    SUCCESS,
    message,
    payloads,
    report_on,
    to,
    ue,
)
from tests.support.mocks import Gateway
from tests.support.parties import from_now, unique
from tests.support.waiting import ONE_STEP, SEVERAL_STEPS, eventually

STORE = {"stoAndFwInd": True, "delivStReqInd": True}


def test_message_and_its_report_travel_between_application_and_device(billing, vehicle):
    ack = billing.send(ue(vehicle), "read", msgId="m1", delivStReqInd=True, appId="water")
    frame = vehicle.receive()
    vehicle.do("report", **report_on(frame))

    sent = {
        "oriAddr": billing.address,
        "destAddr": ue(vehicle),
        "msgId": "m1",
        "payload": "read",
        "appId": "water",
    }
    assert ack == {"oriAddr": billing.address, "msgId": "m1"}
    assert frame == sent | {"type": "message", "id": frame["id"], "stoAndFwInd": False, "delivStReqInd": True}
    assert billing.receiver.wait_for(1) == [
        {"oriAddr": ue(vehicle), "destAddr": billing.address, "msgId": "m1", "delivSt": SUCCESS}
    ]

    assert vehicle.do("message", **message(billing.address, "litres=42")).keys() == {"type", "id"}
    reading = billing.receiver.wait_for(2)[1]
    assert (reading["oriAddr"], reading["payload"]) == (ue(vehicle), "litres=42")
    billing.post("report", report_on(reading))
    assert (
        vehicle.receive().items() >= {"type": "report", "msgId": reading["msgId"], "delivSt": SUCCESS}.items()
    )


def test_devices_and_applications_reach_their_own_kind(billing, new_application, vehicle, new_vehicle):
    other, maps = new_vehicle(), new_application()

    vehicle.do("message", **message(ue(other), "neighbour"))
    billing.send(maps.address, "colleague", priority="LOW")

    assert payloads(other) + maps.payloads() == ["neighbour", "colleague"]


def test_undeliverable_message_fails_at_once(app, billing, away, vehicle):
    mute = unique("as")
    app.create(REGISTRATIONS, {"asSvcId": mute})
    absent = ue(away(vehicle))
    nowhere = [to(kind, unique("nobody")) for kind in ("UE", "AS", "GROUP", "TOPIC", "BC")]

    acks = [billing.send(address, stoAndFwInd=True) for address in (*nowhere, to("AS", mute))] + [
        billing.send(absent)
    ]

    assert {ack["status"] for ack in acks} == {"DELY_FAILED"}
    assert [ack["failureCause"].split()[-1] for ack in acks] == ["here"] * 4 + ["area", "targetUri", "for"]


def test_sender_can_claim_only_its_own_identities(billing, new_client, new_application, vehicle):
    stranger = new_application(new_client("app"))
    meters = new_client("gateway", "--ids", "meter-*")

    def from_gateway(ue_id):
        return meters.http.post(
            f"{DELIVER}ue-message", json=message(billing.address, oriAddr=ue(ue_id))
        ).status_code

    assert params(stranger.post("as-message", message(ue(vehicle), oriAddr=billing.address))) == ["/oriAddr"]
    assert (
        new_client("peer")
        .http.post(f"{DELIVER}as-message", json=message(ue(vehicle), oriAddr=billing.address))
        .status_code
        == 403
    )
    assert (
        vehicle.ask("message", **message(billing.address, oriAddr=ue("another")))["problem"]["status"] == 403
    )
    assert (from_gateway("car-1"), from_gateway("meter-1")) == (403, 200)
    billing.http.delete(billing.uri)
    assert billing.post("as-message", message(ue(vehicle))).status_code == 403


def test_only_a_recipient_can_report_and_only_once(server, billing, vehicle, new_vehicle):
    sent = billing.send(ue(vehicle))

    assert new_vehicle().ask("report", **report_on(sent))["problem"]["status"] == 403
    assert vehicle.ask("report", **report_on(sent | {"msgId": "invented"}))["problem"]["status"] == 403
    for _ in range(2):
        vehicle.do("report", **report_on(sent, FAILURE, failureCause="busy"))

    assert billing.receiver.wait_for(1)[0]["failureCause"] == "busy"
    assert len(all_requests(server, billing.receiver)) == 1


def test_repeat_gets_the_same_answer_and_is_delivered_once(billing, away, vehicle, new_vehicle):
    absent = away(vehicle)
    with ThreadPoolExecutor(4) as pool:
        acks = list(pool.map(lambda _: billing.send(ue(absent), msgId="same", **STORE), range(4)))
    device = new_vehicle(absent)

    assert [*acks, billing.send(ue(absent), msgId="same", **STORE)] == [acks[0]] * 5
    assert (acks[0]["status"], payloads(device)) == ("DELY_STORED", ["hello"])
    assert_no_message(billing, device)


@pytest.mark.parametrize("changed", ["destAddr", "payload", "appId"])
def test_another_message_under_a_used_msg_id_is_refused(billing, vehicle, new_vehicle, changed):
    first = message(ue(vehicle), "first", appId="water")
    billing.post("as-message", first)
    value = ue(new_vehicle()) if changed == "destAddr" else "second"

    ack = billing.post("as-message", first | {changed: value}).json()

    assert (ack.get("status"), "msgId" in ack["failureCause"]) == ("DELY_FAILED", True)
    assert "status" not in billing.post("as-message", first).json()
    billing.send(ue(vehicle), "marker")
    assert payloads(vehicle, 2) == ["first", "marker"]


def test_stored_messages_arrive_by_priority_and_in_order(billing, away, vehicle, new_vehicle):
    absent = away(vehicle)
    for payload, priority in (
        ("low", "LOW"),
        ("1", "MIDDLE"),
        ("2", "MIDDLE"),
        ("high", "HIGH"),
        ("3", "MIDDLE"),
    ):
        billing.send(ue(absent), payload, priority=priority, **STORE)

    assert payloads(new_vehicle(absent), 5) == ["high", "1", "2", "3", "low"]


def test_priority_orders_what_waits_for_an_application(billing, new_application):
    maps = new_application()
    maps.receiver.answer = lambda request: (503, {"Retry-After": "2"})
    for payload, priority in (("low", "LOW"), ("middle", "MIDDLE"), ("high", "HIGH")):
        billing.send(maps.address, payload, priority=priority)
    maps.receiver.wait_for_requests(1)

    maps.receiver.answer = lambda request: 204

    assert maps.payloads(3) == ["high", "middle", "low"]


def test_expired_message_is_dropped_with_a_report_if_one_was_asked_for(
    server, billing, away, vehicle, new_vehicle
):
    absent = away(vehicle)
    soon = {"stoAndFwInd": True, "stoAndFwParams": {"exprTime": from_now(ONE_STEP)}}
    billing.send(ue(absent), **soon)
    asked = billing.send(ue(absent), delivStReqInd=True, **soon)

    [report] = billing.receiver.wait_for(1)

    assert report.items() >= {"oriAddr": ue(absent), "msgId": asked["msgId"], "delivSt": FAILURE}.items()
    eventually(lambda: not server.rows("devices.Delivery", "pk", address=f"ue:{absent}", held=True))
    assert_no_message(billing, new_vehicle(absent))
    assert len(all_requests(server, billing.receiver)) == 1


@pytest.mark.parametrize("how", ["refuses", "deregisters", "withdraws its targetUri"])
def test_device_learns_that_an_application_did_not_take_it(billing, vehicle, how):
    billing.receiver.answer = lambda request: 400 if how == "refuses" else 503
    vehicle.do("message", **message(billing.address, **STORE))
    billing.receiver.wait_for_requests(1)

    if how == "deregisters":
        billing.http.delete(billing.uri)
    elif how != "refuses":
        billing.client.create(REGISTRATIONS, {"asSvcId": billing.name})

    assert (
        vehicle.receive().items()
        >= {"type": "report", "oriAddr": billing.address, "delivSt": FAILURE}.items()
    )


@pytest.mark.parametrize("status", [204, 503])
def test_message_in_flight_at_deregistration_fails_only_if_it_was_not_taken(server, billing, vehicle, status):
    arrived, release = threading.Event(), threading.Event()
    billing.receiver.answer = lambda request: arrived.set() or (release.wait(30) and status)
    vehicle.do("message", **message(billing.address, msgId="in flight", **STORE))
    assert arrived.wait(30)  # First, or a worker may take both in hand.
    vehicle.do("message", **message(billing.address, msgId="behind it", **STORE))

    billing.http.delete(billing.uri)
    release.set()

    expected = ["behind it"] if status == 204 else ["in flight", "behind it"]
    assert [vehicle.receive()["msgId"] for _ in expected] == expected
    first, _ = server.rows("devices.Delivery", "result", address=f"as:{billing.name}")
    assert first["result"] == ("SUCCESS" if status == 204 else "FAIL")


def test_waiting_messages_follow_a_new_target_uri(billing, vehicle, new_receiver):
    billing.receiver.answer, moved = (lambda request: 503), new_receiver()
    vehicle.do("message", **message(billing.address))

    billing.client.create(REGISTRATIONS, {"asSvcId": billing.name, "targetUri": moved.uri})

    assert moved.wait_for(1)[0]["payload"] == "hello"


def test_message_that_misses_its_latency_shows_as_late(operator, billing, away, vehicle, new_vehicle):
    punctual = billing.send(ue(vehicle), latency=20_000)
    vehicle.receive(ack=False)
    tardy = billing.send(ue(away(vehicle)), latency=1, **STORE)
    assert len(payloads(new_vehicle(vehicle.ue_id), 2)) == 2

    late = operator.http.get("/admin/delivery/message/", params={"timing": "late", "q": billing.name}).text

    assert (tardy["msgId"] in late, punctual["msgId"] in late) == (True, False)


def test_group_message_skips_its_sender_and_reports_those_it_missed(operator, away, new_vehicle, billing):
    sender, member, absent, refuser = (new_vehicle() for _ in range(4))
    group = to(
        "GROUP",
        operator.set_group(unique("group"), [each.ue_id for each in (sender, member, absent, refuser)]),
    )
    away(absent)

    sender.do("message", **message(group, stoAndFwParams={"exprTime": from_now(SEVERAL_STEPS)}, **STORE))

    frame = member.receive()
    refuser.send("error", id=refuser.receive(ack=False)["id"], problem={"detail": "no thanks"})
    member.do("report", **report_on(frame))
    assert frame["destAddr"] == group
    reports = {
        report["oriAddr"]["addr"]: report["delivSt"] for report in (sender.receive() for _ in range(3))
    }
    assert reports == {member.ue_id: SUCCESS, absent.ue_id: FAILURE, refuser.ue_id: FAILURE}
    assert_no_message(billing, sender)


def test_absent_member_gets_only_what_was_stored(operator, billing, away, vehicle, new_vehicle):
    group = to("GROUP", operator.set_group(unique("group"), [away(vehicle)]))
    billing.send(group, "for those present")
    billing.send(group, "stored", stoAndFwInd=True)

    assert payloads(new_vehicle(vehicle.ue_id)) == ["stored"]


def test_clients_group_is_for_that_client_and_its_members(
    billing, new_client, new_application, configure, new_vehicle
):
    leader, member = new_vehicle(), new_vehicle()
    group = to("GROUP", configure(leader)[0])
    leader.receive()
    assert member.ask("message", **message(group))["problem"]["status"] == 403
    assert new_application(new_client("app")).post("as-message", message(group)).status_code == 403
    member.do("join", groupId=group["addr"])

    member.do("message", **message(group, "member"))
    billing.send(group, "owner")

    assert payloads(leader, 2) == ["member", "owner"]


@pytest.mark.parametrize("kind", ["l3g", "n3g"])
def test_device_behind_a_gateway_is_reached_through_its_api(
    server, operator, closing, add_remote, new_client, connect, billing, tmp_path, kind
):
    gateway, caller, meter, group = (
        closing(Gateway(kind)),
        new_client("gateway"),
        unique("meter"),
        unique("group"),
    )
    name = add_remote(kind, gateway.root, gateway.credentials, "--caller", caller.name)
    (tmp_path / "devices.csv").write_text(f"ueId,gateway,groups\n{meter},{name},{group}\n")
    server.vae("importdevices", tmp_path / "devices.csv")

    def post(operation, body):
        return caller.http.post(DELIVER + operation, json={"oriAddr": ue(meter)} | body)

    assert "status" not in billing.send(ue(meter), "x" * 5000, msgId="direct", priority="HIGH", **STORE)
    billing.send(to("GROUP", group), "to all")
    direct, copy = gateway.wait_for(2)
    assert direct == {
        "oriAddr": billing.address,
        "destAddr": ue(meter),
        "msgId": "direct",
        "payload": "x" * 5000,
        "delivStReqInd": True,
    }
    assert (copy["destAddr"], copy["payload"]) == (ue(meter), "to all")

    assert post("report", report_on(copy)).is_success
    post("ue-message", message(billing.address, "reading"))
    billing.post("report", report_on(billing.receiver.wait_for(2)[1]))
    assert gateway.wait_for(3)[2]["delivSt"] == SUCCESS
    assert post("ue-message", message(billing.address, oriAddr=ue("not-bound"))).status_code == 403
    assert connect(meter).ask("register", ueId=meter)["problem"]["status"] == 403

    gateway.interfere = lambda request: 503
    billing.send(ue(meter), "follows the device", **STORE)
    [row] = server.rows("devices.Device", "pk", ue_id=meter)
    operator.post(f"devices/device/{row['pk']}/change/", gateway="")
    assert payloads(connect(meter).register()) == ["follows the device"]


def test_broadcast_goes_to_the_areas_gateway(closing, add_remote, new_client, billing):
    north, anywhere = closing(Gateway("bg")), closing(Gateway("bg"))
    add_remote("bg", anywhere.root, anywhere.credentials)
    add_remote("bg", north.root, north.credentials, "--areas", "north-*")
    anywhere.interfere = lambda request: 403

    sent = billing.send(to("BC", "north-1"), priority="HIGH", delivStReqInd=True)
    refused = billing.send(to("BC", "south"), delivStReqInd=True)

    assert north.wait_for(1)[0].items() >= {"destAddr": to("BC", "north-1"), "priority": "HIGH"}.items()
    assert billing.receiver.wait_for(1)[0].items() >= {"msgId": refused["msgId"], "delivSt": FAILURE}.items()
    new_client("gateway").http.post(f"{DELIVER}report", json=report_on(sent, oriAddr=ue("listener")))
    eventually(lambda: billing.receiver.wait_for(2)[1]["delivSt"] == SUCCESS)
