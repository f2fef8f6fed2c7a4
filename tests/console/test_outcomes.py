"""An operator sees why an MSGin5G message failed, and revokes its sender."""

from playwright.sync_api import expect

from tests.support.markers import assert_no_message
from tests.support.messaging import FAILURE, Application, report_on, ue


def test_failure_report_is_followed_from_the_list_to_the_timeline(console, app, callback, vehicle):
    billing = Application(app, callback)
    sent = billing.send(ue(vehicle), delivStReqInd=True)
    vehicle.do("report", **report_on(vehicle.receive(), FAILURE, failureCause="meter jammed"))
    assert callback.wait_for(1)[0]["failureCause"] == "meter jammed"

    console.goto(f"/admin/delivery/message/?answer=failed&q={billing.name}")
    expect(console.locator("#result_list")).to_contain_text("meter jammed")
    console.get_by_role("link", name=sent["msgId"]).click()
    expect(console.locator("#content")).to_contain_text(f"{FAILURE} for {vehicle.ue_id}")
    console.get_by_role("link", name="Show the timeline").click()
    expect(console.locator("#content")).to_contain_text(f"Outcome: {FAILURE}: meter jammed")


def test_revoked_senders_stored_message_ends_with_a_report(
    server, operator, app, callback, new_receiver, vehicle, new_vehicle
):
    billing = Application(app, callback)
    vehicle.close()
    server.wait_for("devices.Device", ue_id=vehicle.ue_id, link="")
    sent = billing.send(ue(vehicle), stoAndFwInd=True, delivStReqInd=True)

    operator.revoke("registration.ASRegistration", billing.uri)

    [report] = callback.wait_for(1)
    assert (report["msgId"], report["failureCause"]) == (
        sent["msgId"],
        "The sender's registration was revoked",
    )
    assert_no_message(Application(app, new_receiver()), new_vehicle(vehicle.ue_id))
