from xml.etree import ElementTree

import pytest

from tests.support.configurations import V2V, content, id_of, refuse, until
from tests.support.parties import unique


def test_members_get_the_same_relays_which_are_chosen_again_when_one_leaves(
    app, create, operator, new_car, assert_no_downlink
):
    a, b, c, d = cars = [new_car() for _ in range(4)]
    outsider, absent, late_id = new_car(), unique("car"), unique("car")
    ids = [each.ue_id for each in cars]
    group = operator.set_group(unique("group"), [*ids, absent])

    uri = create(
        V2V, {"groupId": group, "canUeIds": [absent, outsider.ue_id, *ids], "appQosReq": {"pqi": 21}}
    )

    wanted = {"type": "v2v", "configId": id_of(uri), "groupId": group, "qos": {"pqi": 21}, "active": True}
    assert [content(each.receive()) for each in cars] == [wanted | {"relayUeIds": ids[:3]}] * 4
    assert_no_downlink(outsider)

    a.close()
    assert [each.receive()["relayUeIds"] for each in (b, c, d)] == [ids[1:]] * 3

    operator.set_group(group, [b.ue_id, d.ue_id, late_id])
    until(c, active=False)
    until(new_car(late_id), relayUeIds=[b.ue_id, d.ue_id])
    app.http.delete(uri)
    until(b, active=False)


def test_with_a_group_and_a_service_it_is_for_those_in_both(
    create, operator, new_car, service, assert_no_downlink
):
    both, only_service, only_group = new_car(), new_car(), new_car(services=["other"])
    group = operator.set_group(unique("group"), [both.ue_id, only_group.ue_id])

    create(V2V, {"groupId": group, "serviceId": service})

    assert both.receive()["relayUeIds"] == []
    assert_no_downlink(only_service)
    assert_no_downlink(only_group, service="other")
    both.register("other", accepts=["v2v"])
    until(both, active=False)


def test_no_relay_is_a_vehicle_that_cannot_or_will_not_be_one(app, create, vehicle, new_car, service):
    unwilling, willing = new_car(), new_car()
    body = {"serviceId": service, "canUeIds": [vehicle.ue_id, unwilling.ue_id, willing.ue_id]}
    uri = create(V2V, body)

    assert refuse(unwilling)["relayUeIds"] == [unwilling.ue_id, willing.ue_id]

    until(willing, relayUeIds=[willing.ue_id])
    app.http.put(uri, json=body)
    until(willing, relayUeIds=[unwilling.ue_id, willing.ue_id])


@pytest.mark.parametrize(("xsd", "name"), [(False, "relay-V2X-UE-id-list"), (True, "relay-V2X-ue-id-list")])
def test_v1ae_vehicle_is_configured_and_can_relay(create, new_xml_vehicle, service, xsd, name):
    vehicle = new_xml_vehicle(unique("<car&"), xsd=xsd).agree()

    create(V2V, {"serviceId": service, "canUeIds": [vehicle.ue_id]})

    told = vehicle.receive()
    assert (told[""], told["v2x-service-id"], told["v2x-ue-id"]) == (
        "v2x-groupcast-broadcast-configuration-info",
        service,
        vehicle.ue_id,
    )
    assert ElementTree.fromstring(vehicle.last.raw).find(f".//{{*}}{name}") is not None
