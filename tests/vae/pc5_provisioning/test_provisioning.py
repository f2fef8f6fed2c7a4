import pytest

from tests.support.configurations import PC5, content, id_of, refuse
from tests.support.markers import all_requests
from tests.support.parties import from_now, unique
from tests.support.waiting import eventually

PLMNS = [{"mcc": "001", "mnc": "01"}, {"mcc": "999", "mnc": "099"}]


@pytest.fixture
def body(service, callback):
    return {"serviceId": service, "notifUri": callback.uri, "plmnList": PLMNS}


def results(callback, number):
    return [each["result"] for each in callback.wait_for(number)]


def wait_until_judged(server, uri, answers):
    """So many have acknowledged, and a worker has looked at that."""
    eventually(
        lambda: (
            len(server.rows("devices.Holder", "pk", state__resource=id_of(uri), answer="SUCCESS")) == answers
        )
    )
    server.wait_for("devices.StateResult", state__resource=id_of(uri), leased_by="", due_at__gt=from_now(60))


def test_success_follows_the_last_answer_and_each_put_has_a_result(
    server, app, create, operator, body, car, new_car, new_xml_vehicle, callback, service
):
    xml = new_xml_vehicle().agree()
    body["groupId"] = operator.set_group(unique("group"), [car.ue_id, xml.ue_id])
    uri = create(PC5, body)

    told, frame = xml.receive(), car.receive(ack=False)
    assert (told[""], told["plmn-id"], told["v2x-service-id"]) == (
        "set-pc5-parameters-info",
        "00101 999099",
        service,
    )
    assert content(frame) == {
        "type": "pc5", "configId": id_of(uri), "serviceId": service, "plmnList": PLMNS, "active": True,
    }  # fmt: skip
    wait_until_judged(server, uri, 1)
    assert all_requests(server, callback) == []
    car.send("ack", id=frame["id"])
    assert callback.wait_for(1) == [{"resourceUri": uri, "result": "SUCCESS"}]

    late = new_car()
    operator.set_group(body["groupId"], [car.ue_id, xml.ue_id, late.ue_id])
    assert late.receive()["plmnList"] == PLMNS
    app.http.put(uri, json=body | {"appQosReq": {"pqi": 23}})
    assert car.receive()["qos"] == {"pqi": 23}
    refuse(late, "no such band")

    assert results(callback, 2) == ["SUCCESS", "FAIL"]
    assert f"FAIL: {late.ue_id} refused it: no such band" in operator.read(
        "pc5_provisioning/pc5provisioning/", q=uri
    )
    app.http.delete(uri)
    while (told := xml.receive())["active"] == "true":
        assert told["expiration-time"].startswith("9999")
    assert told["expiration-time"].startswith("20")


def test_silent_member_that_leaves_the_group_is_not_waited_for(server, create, operator, body, car, callback):
    body["groupId"] = operator.set_group(unique("group"), [car.ue_id, unique("absent")])
    uri = create(PC5, body)
    car.receive()
    wait_until_judged(server, uri, 1)

    operator.set_group(body["groupId"], [car.ue_id])

    assert results(callback, 1) == ["SUCCESS"]


def test_put_to_another_vehicle_withdraws_it_from_the_first(app, create, body, car, new_car):
    uri, other = create(PC5, body | {"ueId": car.ue_id}), new_car()
    car.receive()

    app.http.put(uri, json=body | {"ueId": other.ue_id})

    assert (car.receive()["active"], other.receive()["active"]) == (False, True)


def test_at_most_100_requests_wait_for_a_result(app, create, body):
    body["ueId"] = unique("absent")
    uri = create(PC5, body)

    assert [app.http.put(uri, json=body).status_code for _ in range(100)] == [200] * 99 + [429]


@pytest.mark.own_server(VAE_HOLD=2, VAE_PC5_RADIO="lte=AQI=")
class TestOperatorsSettings:
    def test_it_fails_when_the_hold_ends_and_is_still_there_for_a_late_vehicle(
        self, server, create, body, new_car, callback
    ):
        create(PC5, body | {"ueId": (ue_id := unique("car")), "serviceId": "lte"})
        create(PC5, body | {"groupId": unique("empty")})

        assert results(callback, 2) == ["FAIL", "FAIL"]
        assert new_car(ue_id).receive()["radioParameters"] == "AQI="
        server.wait_for("devices.Holder", ue_id=ue_id, answer="SUCCESS")
        assert len(all_requests(server, callback)) == 2
