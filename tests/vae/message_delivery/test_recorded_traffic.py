"""The whole job, on recorded messages and real borders."""

import base64
import json

from tests.support.markers import all_requests
from tests.support.parties import b64
from tests.support.shared import shared_file


def test_recorded_messages_reach_their_area_and_a_downlink_comes_back(
    server, app, operator, service, new_receiver, new_vehicle, assert_no_downlink
):
    records = [json.loads(line) for line in shared_file("data/ode-bsm.jsonl").read_text().splitlines()]
    for district in ("CO-2", "CO-4"):
        server.vae("importareas", shared_file(f"data/us-{district}.geojson"), "--id", district)
    inside, outside = new_receiver(), new_receiver()
    subscription = app.subscribe(service, inside.uri, geoId="CO-2")
    app.subscribe(service, outside.uri, geoId="CO-4")
    vehicles = {name: new_vehicle(name) for name in {record["vehicle"] for record in records}}
    in_co4 = new_vehicle().move(40.25, -103.8)

    for number, record in enumerate(records):
        vehicle = vehicles[record["vehicle"]]
        vehicle.send("position", lat=record["lat"], lon=record["lon"])
        vehicle.send(
            "uplink", id=str(number), serviceId=service, payload=b64(bytes.fromhex(record["uper_hex"]))
        )

    assert [vehicles[record["vehicle"]].read() for record in records] == [
        {"type": "ack", "id": str(number)} for number in range(222)
    ]
    received = inside.wait_for(222)
    for name in vehicles:
        sent = [bytes.fromhex(record["uper_hex"]) for record in records if record["vehicle"] == name]
        assert [base64.b64decode(body["payload"]) for body in received if body["ueId"] == name] == sent
    assert {(body["resourceUri"], body["geoId"]) for body in received} == {(subscription, "CO-2")}

    delivery = app.send(subscription, "ice ahead", geoId="CO-2")

    assert [vehicle.texts() for vehicle in vehicles.values()] == [["ice ahead"]] * 2
    assert inside.wait_for(223)[222:] == ["SUCCESS"]
    assert inside.requests[-1].headers["Link"] == f'<{delivery}>; rel="related"'
    assert_no_downlink(in_co4)
    assert all_requests(server, outside) == []

    found = operator.http.get("/admin/message_delivery/subscription/", params={"q": f"CO-2 {service}"})
    assert subscription.rsplit("/", 1)[1] in found.text
    operator.revoke("message_delivery.Subscription", subscription)

    assert app.http.get(subscription).status_code == 404
    assert vehicles["31325433"].uplink(service, "late")["problem"]["status"] == 404
    assert len(all_requests(server, inside)) == 223
