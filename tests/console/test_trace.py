import re

from tests.support.messaging import Application, report_on, ue
from tests.support.parties import unique
from tests.support.waiting import eventually


def tells(operator, term, *steps):
    pattern = ".*".join(map(re.escape, steps))
    eventually(lambda: re.search(pattern, operator.read("trace/", q=term)))


def test_downlink_is_found_by_each_of_its_names(operator, app, callback, subscription, vehicle):
    callback.script(500)
    uri = app.send(subscription, b"\x00\xffhi", ueId=vehicle.ue_id)
    frame = vehicle.receive()
    callback.wait_for(1)

    for term in (uri, frame["id"], vehicle.ue_id, subscription, callback.requests[0].headers["webhook-id"]):
        tells(
            operator,
            f" {term} ",
            f"Accepted from {app.name}",
            f"Sent to {vehicle.ue_id}",
            f"Acknowledged by {vehicle.ue_id}",
            "Result SUCCESS",
            "Attempt failed: HTTP 500 Internal Server Error",
            'Report "SUCCESS" delivered: HTTP 204',
            "00 ff 68 69",
        )


def test_silence_refusal_and_revocation_are_told(server, operator, app, subscription, new_vehicle):
    silent, refusing = (new_vehicle().move(-80, 100) for _ in "ab")
    uri = app.send(subscription, "x", geoId="qk:33")
    refusing.send("error", id=refusing.receive(ack=False)["id"], problem={"detail": "Too old"})
    silent.receive(ack=False)
    silent.close()
    tells(operator, uri, f"Refused by {refusing.ue_id}: Too old", "Held until")
    tells(operator, silent.ue_id, f"Sent to {silent.ue_id}, which did not acknowledge")

    [row] = server.rows("devices.Delivery", "pk", uid=uri[-36:])
    operator.act("message_delivery.DownlinkMessageDelivery", "revoke", row["pk"], reason="wrong area")

    tells(operator, uri, "Revoked", "Result FAIL", "operator: Revoke: wrong area")


def test_msgin5g_message_is_followed_to_its_report(operator, app, callback, vehicle):
    billing = Application(app, callback)
    sent = billing.send(ue(vehicle), "Grüße", delivStReqInd=True)
    vehicle.do("report", **report_on(vehicle.receive()))
    nobody = unique("meter")
    billing.send(ue(nobody))

    tells(operator, sent["msgId"], "Accepted", "REPT_DELY_SUCCESS for", "Report delivered: HTTP 204", "Grüße")
    tells(operator, nobody, "Not accepted", "DELY_FAILED: There is no such UE")


def test_unknown_identifier_gets_advice(operator):
    for term in ("nothing\0", "d-999999999999", "msg_1_x", "0b9f6c1e-5d0a-4c57-9a4e-2f6d3b8a7c10"):
        assert "Nothing has this identifier" in operator.read("trace/", q=term)
