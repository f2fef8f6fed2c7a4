import re

import pytest
from playwright.sync_api import expect

from apps.core.outbox.models import PAUSE_AFTER
from tests.support.markers import assert_no_retry
from tests.support.parties import b64, unique
from tests.support.waiting import eventually

pytestmark = pytest.mark.any_mode


expect.set_options(timeout=30_000)
MARKUP = '<img src=x onerror=alert(1)>"'


def test_operator_finds_a_subscription_and_revokes_it(server, log_in, app, service, callback, vehicle):
    name = unique("<script>alert(1)</script>")
    subscription = app.subscribe(service, callback.uri, appSerId=name)
    kept = app.subscribe(unique("service"), callback.uri)

    callback.answer = lambda request: 503
    vehicle.uplink(service, "being retried")
    console = log_in("operator", server.printed("Password"))
    console.get_by_role("link", name="rss_feed Subscriptions").click()
    console.locator("#searchbar").fill(service)
    console.keyboard.press("Enter")
    expect(console.locator("#result_list tbody tr")).to_have_count(1)
    console.get_by_role("link", name=name).click()
    expect(console.get_by_text(subscription)).to_be_visible()
    console.get_by_role("link", name="Revoke").click()
    expect(console.get_by_text("Uplink messages stop")).to_be_visible()
    assert app.http.get(subscription).status_code == 200
    console.get_by_label("Reason").fill("contract ended")
    console.get_by_role("button", name="Revoke").click()

    expect(console.get_by_text("done for 1 subscription")).to_be_visible()
    assert (app.http.get(subscription).status_code, app.http.get(kept).status_code) == (404, 200)
    assert vehicle.uplink(service, "late")["type"] == "error"
    assert server.rows("outbox.Notification", "state", subject=vehicle.ue_id) == [{"state": "cancelled"}]
    assert_no_retry(server, callback)
    console.goto("/admin/admin/logentry/")
    expect(console.get_by_role("row").filter(has_text=name)).to_contain_text("contract ended")


def test_api_can_be_tried_from_the_docs_page(page, app, callback):
    page.goto("/docs/")
    page.get_by_role("button", name="Authorize").click()
    page.get_by_label("client_id").fill(app.credentials["client_id"])
    page.get_by_label("client_secret").fill(app.credentials["client_secret"])
    page.get_by_role("button", name="Apply given OAuth2 credentials").click()
    expect(page.get_by_role("button", name="Remove authorization")).to_be_visible()
    page.get_by_role("button", name="Close").last.click()

    page.get_by_text("Subscribe to a V2X service").click()
    page.get_by_role("button", name="Try it out").click()
    editor = page.locator("textarea.body-param__text")
    expect(editor).to_have_value(re.compile("127.0.0.1:9000"))
    editor.fill(editor.input_value().replace("http://127.0.0.1:9000", callback.root))
    with page.expect_response("**/subscriptions") as answer:
        page.get_by_role("button", name="Execute").click()

    assert app.http.delete(answer.value.headers["location"]).status_code == 204


def test_map_follows_a_vehicle_and_a_click_opens_it(server, console, new_vehicle):
    vehicle = new_vehicle(unique(MARKUP)).move(-43.5, 172.6)
    [device] = server.rows("devices.Device", "pk", ue_id=vehicle.ue_id)
    console.goto(f"/admin/map/?device={device['pk']}")
    expect(console.locator("#vehicles")).to_have_text("1 vehicle")
    box = console.locator("#map").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def label_at(x):
        console.mouse.move(x, y + 1)
        console.mouse.move(x, y)
        tips = console.locator(".vae-pointing .leaflet-tooltip:not(.vae-hazard-label)").all_inner_texts()
        return [re.sub(r", \d+ s ago$", "", tip) for tip in tips]

    eventually(lambda: label_at(x) == [vehicle.ue_id])
    vehicle.move(-43.5, 172.6 + 200 * 360 / 2**22)  # 200 pixels at zoom 14.
    eventually(lambda: label_at(x + 200) == [vehicle.ue_id])
    eventually(lambda: label_at(x) == [])
    console.mouse.click(x + 200, y)

    expect(console.locator("[name=ue_id]")).to_have_value(vehicle.ue_id)


def test_operator_draws_a_hazard_across_the_antimeridian_and_withdraws_it(server, console, connect, service):
    west, east = (
        connect().register(service, accepts=["withdraw"]).move(-61, lon) for lon in (179.999, -179.999)
    )
    [device] = server.rows("devices.Device", "pk", ue_id=west.ue_id)
    console.goto(f"/admin/map/?device={device['pk']}")
    expect(console.locator("#vehicles")).to_have_text("2 vehicles")
    expect(console.locator("#hazards")).to_contain_text("hazard")
    others = console.locator("path.vae-hazard").count()
    box = console.locator("#map").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    console.get_by_role("button", name="Draw a polygon").click()
    for right, down in ((-90, -90), (90, -90), (90, 90), (-90, 90)):
        console.mouse.click(x + right, y + down)
    console.get_by_label("Service").fill(service)
    console.get_by_role("combobox", name="Content").select_option("Text")
    console.get_by_role("textbox", name="Message").fill(MARKUP)
    console.get_by_role("button", name="Send").click()

    frames = [west.receive(), east.receive()]
    assert [frame["payload"] for frame in frames] == [b64(MARKUP)] * 2
    expect(console.locator(".vae-hazard-label", has_text=MARKUP)).to_contain_text("min left, 2 vehicles")
    assert console.locator("path.vae-hazard").last.bounding_box()["width"] == pytest.approx(180, abs=10)
    console.mouse.click(x + 60, y + 60)
    console.locator("article", has_text=service).get_by_role("button", name="Withdraw").click()
    assert [west.receive()["ref"], east.receive()["ref"]] == [frames[0]["id"]] * 2
    expect(console.locator("path.vae-hazard")).to_have_count(others)

    console.get_by_role("button", name="Draw a circle").click()
    console.mouse.click(x, y)
    console.get_by_label("Radius").fill("40")
    console.get_by_role("combobox", name="Content").select_option("DENM")
    console.get_by_role("button", name="Send").click()
    expect(console.get_by_role("status")).to_have_text("Sent: DENM, roadworks, 50 m, 10 min")
    assert west.receive()["geoArea"]["uncertainty"] == 40


def test_uploaded_area_is_on_the_map_under_its_name(server, console, vehicle):
    name, ring = unique(MARKUP), b"[[-70.01,-50.01],[-69.99,-50.01],[-69.99,-49.99],[-70.01,-49.99]]"
    console.get_by_role("link", name="pentagon Areas").click()
    console.get_by_role("link", name="upload Upload").click()
    file = {"name": "a.geojson", "mimeType": "text/plain"}
    console.set_input_files("[type=file]", file | {"buffer": b'{"type":"Polygon","coordinates":[%s]}' % ring})
    expect(console.locator(".vae-label")).to_have_text("a")  # The preview.
    console.get_by_label("Single id").fill(name)
    console.get_by_role("button", name="Preview").click()
    expect(console.locator(".vae-label")).to_have_text([name])  # Once the earlier one has faded.
    assert not server.rows("geo.Area", "pk", geo_id=name)
    console.get_by_role("button", name="Upload", exact=True).click()
    expect(console.get_by_text(f"Areas loaded (1 new, 0 updated): {name}")).to_be_visible()

    [device] = server.rows("devices.Device", "pk", ue_id=vehicle.move(-50.005, -70).ue_id)
    console.goto(f"/admin/map/?device={device['pk']}")
    expect(console.locator(".vae-label")).to_have_text(name)
    console.locator("path.vae-area").click(position={"x": 30, "y": 30})

    expect(console.get_by_text("lat -50.010 to -49.990")).to_be_visible()


def test_dashboard_refreshes_and_its_figures_lead_to_their_rows(
    server, console, app, service, callback, new_vehicle
):
    callback.answer = lambda request: 503
    subscription = app.subscribe(service, f"{callback.uri}?<b>")
    vehicles = [new_vehicle() for _ in range(3)]
    for vehicle in vehicles:
        vehicle.uplink(service, "x")

    expect(console.locator("#lists a").filter(has_text="worker")).to_contain_text("running")
    console.wait_for_function(
        "() => Object.values(Chart.instances)[0].data.datasets[0].data.some(point => point.y > 0)"
    )
    # The figure also counts other tests' receivers, and the list does not refresh.
    server.wait_for("outbox.Receiver", client=app.pk, failures__gte=PAUSE_AFTER)
    console.get_by_role("link", name="Failing receivers").filter(has_text="paused").click()
    expect(console.get_by_role("row").filter(has_text=f"{callback.uri}?<b>")).to_contain_text("HTTP 503")
    console.go_back()
    console.get_by_role("link", name="Vehicles online").click()
    expect(console.get_by_role("link", name=vehicles[0].ue_id)).to_be_visible()
    app.http.delete(subscription)


def test_failed_uplink_is_traced_and_replayed(console, service, callback, subscription, new_vehicle):
    callback.script(503, 400)
    vehicle = new_vehicle(unique(MARKUP))
    vehicle.uplink(service, MARKUP)
    webhook_id = callback.wait_for_requests(2)[0].headers["webhook-id"]
    console.get_by_role("link", name="timeline Trace").click()

    def timeline():
        console.get_by_label("What to trace").fill(webhook_id)
        with console.expect_navigation():
            console.keyboard.press("Enter")
        return console.locator(".vae-story").inner_text()

    eventually(lambda: re.search("(?s)queued.*503 Service Unavailable.*Uplink failed: HTTP 400", timeline()))
    expect(console.get_by_label("As text")).to_have_text(MARKUP)
    expect(console.get_by_label("As hex")).to_contain_text("3c 69 6d 67")
    console.get_by_role("link", name=f"Uplink from {vehicle.ue_id}").click()
    console.get_by_role("link", name="Send again").click()
    console.get_by_role("button", name="Send again").click()

    assert callback.texts(1) == [MARKUP]
    assert callback.accepted[0].headers["webhook-id"] == webhook_id


def test_viewer_sees_a_subscription_and_cannot_revoke_it(log_in, operator, app, subscription):
    console = log_in(*operator.add_user("Viewer"))
    expect(console.get_by_role("link", name="Vehicles online")).to_be_visible()
    url = f"/admin/message_delivery/subscription/{subscription.rpartition('/')[2]}"

    console.goto(f"{url}/change/")

    expect(console.get_by_text(subscription)).to_be_visible()
    expect(console.get_by_role("link", name="Revoke")).to_have_count(0)
    expect(console.get_by_role("link", name="Console users")).to_have_count(0)
    token = console.locator("[name=csrfmiddlewaretoken]").first.input_value()
    forced = console.request.post(f"{url}/revoke/", form={"post": "yes", "csrfmiddlewaretoken": token})
    assert (forced.status, app.http.get(subscription).status_code) == (403, 200)
