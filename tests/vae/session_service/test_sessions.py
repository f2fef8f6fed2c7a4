import pytest

from tests.support import configurations
from tests.support.configurations import SESSIONS, content, id_of, refuse, until
from tests.support.markers import all_requests
from tests.support.mocks import Nrm
from tests.support.parties import unique
from tests.support.waiting import SEVERAL_STEPS, eventually

STARTED, CHANGED = "ESTABLISHMENT SUCCESS", "UPDATE SUCCESS"


class Session:
    def __init__(self, app, create, service, receiver, ue_id, **more):
        self.app, self.receiver = app, receiver
        self.body = configurations.session(ue_id, service, receiver.uri, **more)
        self.uri = create(SESSIONS, self.body)
        self.id = id_of(self.uri)

    def change(self, **qos):
        assert self.app.http.put(self.uri, json=self.body | {"appQosReq": qos}).status_code == 200

    def read(self):
        return self.app.http.get(self.uri).json()

    def heard(self, number):
        bodies = self.receiver.wait_for(number)
        assert {body["resourceUri"] for body in bodies} == {self.uri}
        return [f"{body['action']} {body['result']}" for body in bodies]


@pytest.fixture
def start(app, create, service, new_receiver):
    return lambda ue_id, **more: Session(app, create, service, new_receiver(), ue_id, **more)


@pytest.fixture
def session(start, car):
    session = start(car.ue_id, appQosReq={"pqi": 59})
    car.receive()
    assert session.heard(1) == [STARTED]
    return session


def test_outcomes_follow_the_vehicles_answers(server, app, start, car, service):
    session = start(car.ue_id, appQosReq={"pqi": 59})

    frame = car.receive(ack=False)
    names = {"type": "session", "sessionId": session.id, "serviceId": service, "appSerId": "as-1"}
    assert content(frame) == names | {"qos": {"pqi": 59}, "active": True}
    server.wait_for("devices.StateResult", state__resource=session.id, leased_by="", result="")
    assert all_requests(server, session.receiver) == []
    car.send("ack", id=frame["id"])
    assert session.heard(1) == [STARTED]

    session.change(pqi=58)
    assert car.receive()["qos"] == {"pqi": 58}
    assert session.heard(2) == [STARTED, CHANGED]

    app.http.delete(session.uri)
    assert car.receive()["active"] is False
    assert len(all_requests(server, session.receiver)) == 2


def test_refusal_fails_it_and_a_put_starts_it_again(start, car, assert_no_downlink):
    session = start(car.ue_id)
    refuse(car, "driver present")

    assert session.heard(1) == ["ESTABLISHMENT FAIL"]
    assert session.read()["failureCause"] == "The vehicle refused it: driver present"
    assert_no_downlink(car)

    session.change(pqi=59)
    assert car.receive()["active"] is True
    assert session.heard(2)[1] == CHANGED
    assert "failureCause" not in session.read()


def test_refused_change_leaves_the_earlier_qos_in_force(session, car, new_car, assert_no_downlink):
    session.change(pqi=91)
    refuse(car)

    assert session.heard(2)[1] == "UPDATE FAIL"
    assert session.read() == session.body
    assert_no_downlink(car)
    assert new_car(car.ue_id).receive().items() >= {"qos": {"pqi": 59}, "active": True}.items()


def test_request_that_is_replaced_shares_the_later_result(start, new_car):
    session = start(ue_id := unique("car"))
    session.change(pqi=58)

    assert new_car(ue_id).receive()["qos"] == {"pqi": 58}
    assert session.heard(2) == [STARTED, CHANGED]


def test_vehicle_ends_it_once_and_no_other_can(server, session, car, new_car, assert_no_downlink):
    for vehicle, name in ((new_car(), session.id), (car, "no uuid")):
        assert vehicle.ask("hangup", sessionId=name)["problem"]["status"] == 404

    car.do("hangup", sessionId=session.id)
    car.do("hangup", sessionId=session.id)

    assert session.heard(2) == [STARTED, "UPDATE FAIL"]
    assert len(all_requests(server, session.receiver)) == 2
    assert session.read()["failureCause"] == "The vehicle has hung up"
    assert_no_downlink(car)


def test_vehicle_that_returns_and_no_longer_knows_it_ends_it(session, car, new_car):
    refuse(new_car(car.ue_id))

    assert session.heard(2)[1] == "UPDATE FAIL"


def test_revoking_tells_both_ends(operator, session, start, car):
    waiting = start(unique("car"))

    for each in (session, waiting):
        operator.revoke("session_service.ServiceSession", each.uri)

    assert car.receive()["active"] is False
    assert (session.heard(2)[1], waiting.heard(1)) == ("UPDATE FAIL", ["ESTABLISHMENT FAIL"])


def test_short_delay_budget_holds_level_high_while_it_is_in_force(
    server, app, subscription, session, car, new_car, service
):
    def order():
        car.close()
        server.wait_for("devices.Device", ue_id=car.ue_id, link="")
        app.send(subscription, "other", ueId=car.ue_id, serviceId="other")
        app.send(subscription, "own", ueId=car.ue_id)
        back = new_car(car.ue_id, services=[service, "other"])
        return back, [each["serviceId"] for each in (back.receive() for _ in range(3)) if "payload" in each]

    session.change(pqi=59, packetDelayBudget=20)
    car.receive()
    server.wait_for("devices.Precedence", address=f"ue:{car.ue_id}")
    car, services = order()
    assert services == [service, "other"]

    session.change(pqi=59)
    until(car, qos={"pqi": 59})
    assert session.heard(3) == [STARTED, CHANGED, CHANGED]
    assert order()[1] == ["other", service]


@pytest.mark.parametrize("xsd", [False, True])
def test_v1ae_vehicle_gets_the_qos_as_a_change(app, start, new_xml_vehicle, xsd):
    vehicle = new_xml_vehicle(xsd=xsd).agree("yes", "acknowledgement")
    session = start(vehicle.ue_id, appQosReq={"pqi": 59, "packetErrorRate": "1E-3"})

    assert (
        vehicle.receive().items() >= {"": "session-oriented-service-info", "session-id": session.id}.items()
    )
    assert vehicle.receive() == {
        "": "session-oriented-change-info",
        "session-id": session.id,
        "reliability": "99.9",
        "delay": "500000",
    }
    assert b"<V2X-application-QoS-requirements>" in vehicle.last.raw
    vehicle.agree("not", "acknowledgement")
    session.change(pqi=91)
    assert session.heard(2) == [STARTED, "UPDATE FAIL"]
    app.http.delete(session.uri)
    assert [vehicle.receive()[""] for _ in range(2)][1] == "session-oriented-termination-info"


def test_v1ae_vehicle_that_ignores_the_procedure_has_not_agreed(start, new_xml_vehicle):
    vehicle = new_xml_vehicle()
    vehicle.receiver.script()
    session = start(vehicle.ue_id)

    assert session.heard(1) == ["ESTABLISHMENT FAIL"]
    assert "no result" in session.read()["failureCause"]


@pytest.mark.own_server(VAE_SESSION_PATIENCE=SEVERAL_STEPS)
class TestPatience:
    def test_silence_fails_a_start_or_a_change_and_absence_ends_a_session(self, start, new_car):
        cars = [new_car(), new_car()]
        changed, left = sessions = [start(each.ue_id, appQosReq={"pqi": 59}) for each in cars]
        for each, session in zip(cars, sessions, strict=True):
            each.receive()
            assert session.heard(1) == [STARTED]
        absent = start(ue_id := unique("car"))

        changed.change(pqi=91)
        cars[0].receive(ack=False)
        cars[1].close()

        assert absent.heard(1) == ["ESTABLISHMENT FAIL"]
        assert new_car(ue_id).receive()["active"] is False
        assert changed.heard(2)[1] == left.heard(2)[1] == "UPDATE FAIL"
        assert cars[0].receive().items() >= {"qos": {"pqi": 59}, "active": True}.items()
        assert ("failureCause" in changed.read(), left.read()["failureCause"]) == (
            False,
            f"The vehicle was away for {SEVERAL_STEPS} s",
        )
        assert new_car(cars[1].ue_id).receive()["active"] is False

    def test_level_is_reserved_at_the_nrm_server_and_released(self, app, start, car, closing, add_remote):
        nrm = closing(Nrm())
        add_remote("nrm", nrm.root, nrm.credentials)
        session = start(car.ue_id, appQosReq={"pqi": 91})

        car.receive()

        assert session.heard(1) == [STARTED]  # First, since DELETE cancels what is not yet sent.
        eventually(lambda: nrm.vehicles == [car.ue_id])
        app.http.delete(session.uri)
        eventually(lambda: nrm.vehicles == [])
        assert session.heard(1) == [STARTED]
