"""An identity belongs to the client that first used it."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from apps.core.clients.principals import of_client
from apps.core.clients.services import create_client
from apps.core.devices.models import Owner
from apps.core.devices.services import owners
from tests.support.messaging import DELIVER, TOPICS, message, ue
from tests.support.parties import b64, unique
from tests.support.v1ae import XmlVehicle, tag


@pytest.fixture
def rival(new_client):
    return new_client("device")


@pytest.fixture
def registers(connect, service):
    def registers(client, ue_id):
        return connect(ue_id, client.token).ask("register", ueId=ue_id, serviceIds=[service])["type"] == "ack"

    return registers


def assign(server, operator, ue_id, client=""):
    [row] = server.rows("devices.Owner", "pk", ue_id=ue_id)
    operator.act("devices.Owner", "assign", row["pk"], client=client)


def test_another_fleet_cannot_register_as_the_vehicle(app, subscription, vehicle, rival, connect, service):
    thief = connect(vehicle.ue_id, rival.token)

    answer = thief.ask("register", ueId=vehicle.ue_id, serviceIds=[service])

    assert answer["problem"]["detail"] == "/ueId belongs to another client, which used it first"
    assert thief.close_code() == 4403
    app.send(subscription, "private", ueId=vehicle.ue_id)
    assert (vehicle.texts(), thief.pushed) == (["private"], [])


def test_another_fleet_cannot_speak_for_it_on_any_interface(
    app, subscription, new_xml_vehicle, rival, new_receiver, service, billing, configure
):
    vehicle = new_xml_vehicle()
    group_id, _ = configure(vehicle)
    thief = XmlVehicle(rival, new_receiver(), vehicle.ue_id)
    named = tag("V2X-service-id", service)
    joined = tag("group-member-id", thief.me, tag("group-scope", "left"))

    answers = [
        thief.post(tag("registration-info", thief.me, tag("reception-uri", thief.receiver.uri), named)),
        thief.post(tag("de-registration-info", thief.me)),
        thief.post(
            tag("location-tracking-info", thief.me, tag("geo-id", "x"), tag("operation", "subscribe"))
        ),
        thief.post(tag("message-info", thief.me, named, tag("payload", b64("forged")))),
        thief.post(tag("id-list-notification", tag("dynamic-group-id", group_id), joined)),
        thief.post(tag("reception-report", tag("result", "success")), f"/v1ae/reports/1?ue={vehicle.ue_id}"),
        rival.http.post(f"{DELIVER}ue-message", json=message(billing.address, oriAddr=ue(vehicle))),
        rival.http.post(
            f"{TOPICS}/request-topic-subscription", json={"oriAddr": ue(vehicle), "msgTopics": ["t"]}
        ),
    ]

    assert [answer.status_code for answer in answers] == [403] * 8


def test_sending_in_its_name_is_a_use_too(fleet, rival, billing, registers):
    ue_id = unique("meter")

    sent = fleet.http.post(f"{DELIVER}ue-message", json=message(billing.address, oriAddr=ue(ue_id)))

    assert (sent.status_code, registers(rival, ue_id), registers(fleet, ue_id)) == (200, False, True)


def test_of_fleets_that_come_at_once_one_gets_it(new_client, registers):
    fleets = [new_client("device") for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for ue_id in (unique("car") for _ in range(5)):
            assert sum(pool.map(registers, fleets, [ue_id] * 4)) == 1


def test_client_whose_ids_name_it_takes_it_over(new_client, fleet, vehicle, registers):
    assert registers(new_client("device", "--ids", "car-*"), vehicle.ue_id)

    assert vehicle.close_code() == 4409
    assert not registers(fleet, vehicle.ue_id)


def test_it_is_free_once_its_client_is_disabled(operator, fleet, rival, vehicle, registers):
    operator.act("clients.Client", "disable", fleet.pk)

    assert registers(rival, vehicle.ue_id)


def test_it_is_free_once_its_clients_ids_rule_it_out(operator, fleet, rival, vehicle, registers):
    operator.post(f"clients/client/{fleet.pk}/change/", name=fleet.name, role="device", ids="bus-*")

    assert registers(rival, vehicle.ue_id)


def test_operator_gives_it_to_another_client_or_frees_it(server, operator, fleet, rival, vehicle, registers):
    assign(server, operator, vehicle.ue_id, rival.pk)

    assert vehicle.close_code() == 4409
    assert (registers(fleet, vehicle.ue_id), registers(rival, vehicle.ue_id)) == (False, True)
    assign(server, operator, vehicle.ue_id)
    assert (registers(fleet, vehicle.ue_id), registers(rival, vehicle.ue_id)) == (True, False)


@pytest.mark.django_db
def test_client_that_used_it_before_the_upgrade_can_take_it_back():
    last, other, third = (of_client(create_client(name, "device")[0]) for name in "abc")
    for ue_id in ("moved", "stayed"):
        Owner.objects.create(ue_id=ue_id, earlier_client_id=last.client_id)

    def allowed(ue_id, *principals):
        return [owners.claim([owners.Claim(each, ue_id)]) == [None] for each in principals]

    assert allowed("moved", other, third, other, last, other) == [True, False, True, True, False]
    assert allowed("stayed", last, other) == [True, False]


@pytest.mark.django_db
def test_broker_vouches_for_a_vehicle_without_taking_its_identity():
    fleet, broker = (of_client(create_client(name, "device")[0]) for name in "ab")
    claims = [
        owners.Claim(fleet, "car"),
        owners.Claim(broker, "car", vouched=True),
        owners.Claim(fleet, "car"),
    ]

    assert [owners.claim([each]) for each in claims] == [[None]] * 3
    assert owners.claim([owners.Claim(broker, "car")]) != [None]
