"""A bearer that cannot carry a frame refuses it, so that the sender learns."""

from tests.support.messaging import FAILURE, to, ue
from tests.support.parties import unique


def test_message_for_a_v1ae_vehicle_fails_at_once(billing, new_xml_vehicle):
    answer = billing.send(ue(new_xml_vehicle()), stoAndFwInd=True)

    assert (answer["status"], "V1-AE" in answer["failureCause"]) == ("DELY_FAILED", True)


def test_stored_message_is_refused_when_its_vehicle_comes_over_v1ae(
    server, billing, vehicle, new_xml_vehicle
):
    vehicle.close()
    server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")
    billing.send(ue(vehicle), stoAndFwInd=True, delivStReqInd=True)

    new_xml_vehicle(vehicle.ue_id)

    [report] = billing.receiver.wait_for(1)
    assert (report["delivSt"], "cannot carry message frames" in report["failureCause"]) == (FAILURE, True)


def test_v1ae_member_refuses_a_groups_message_and_the_others_get_it(
    server,
    operator,
    billing,
    vehicle,
    new_xml_vehicle,
):
    over_xml = new_xml_vehicle()

    billing.send(to("GROUP", operator.set_group(unique("g"), [vehicle.ue_id, over_xml.ue_id])), "hello")

    assert vehicle.receive()["payload"] == "hello"
    server.wait_for("devices.Receipt", ue_id=over_xml.ue_id, refusal__contains="cannot carry")
