"""Areas, the map's form and the API reference, as an operator meets them."""

import json

import pytest
from playwright.sync_api import expect

from apps.core.devices.models import Delivery, Device
from tests.console.test_hazards import MAP, admin_user, form  # noqa: F401
from tests.core.geo.files import box, feature, shaped
from tests.support.parties import unique

expect.set_options(timeout=30_000)


def as_file(document):
    return {"name": "a.geojson", "mimeType": "text/plain", "buffer": json.dumps(document).encode()}


@pytest.mark.parametrize("typed", ["36, 37", "36,37", "36 37", "36;37"])
def test_several_services_on_the_map_are_refused(admin_client, typed):
    answer = admin_client.post(f"{MAP}/send/", form(service=typed))

    assert answer.status_code == 400
    assert "A hazard has one service id" in answer.json()["errors"][0]
    assert not Delivery.objects.exists()


@pytest.mark.any_mode
@pytest.mark.parametrize(("typed", "warned"), [("37", False), ("road works", False), ("3", True)])
def test_map_says_when_no_vehicle_has_the_service(admin_client, typed, warned):
    Device.objects.create(ue_id="car", service_ids=["37", "road works"])

    done = admin_client.post(f"{MAP}/send/", form(service=typed)).json()["done"]

    assert ("No vehicle has registered" in done) == warned


def test_refused_upload_keeps_its_file(console):
    name = unique("spot")
    console.goto("/admin/geo/area/upload/", wait_until="load")
    console.set_input_files("[type=file]", as_file(shaped(name, "Point", [-100, -60])))
    upload = console.get_by_role("button", name="Upload", exact=True)
    expect(console.locator("#report")).to_contain_text("Give the option “Buffer”")
    with console.expect_response("**/upload/"):
        upload.click()
    expect(console.locator("#upload")).to_have_js_property("inert", False)

    console.get_by_label("Buffer").fill("100")
    with console.expect_navigation(url="/admin/geo/area/"):
        upload.click()

    expect(console.get_by_text(f"Areas loaded (1 new, 0 updated): {name}")).to_be_visible()


def test_vehicle_is_told_when_the_area_of_its_hazard_is_deleted(
    server, operator, app, subscription, service, connect
):
    name = unique("area")
    operator.post(
        "geo/area/upload/", files={"file": json.dumps(feature(name, box(-111, -61, -110, -60))).encode()}
    )
    vehicle = connect().register(service, accepts=["withdraw"]).move(-60.5, -110.5)
    app.send(subscription, "Ice", geoId=name, duration="2099-01-01T00:00:00Z")
    frame = vehicle.receive()
    [area] = server.rows("geo.Area", "pk", geo_id=name)

    operator.post(f"geo/area/{area['pk']}/delete/", post="yes")

    assert vehicle.receive()["ref"] == frame["id"]


def test_docs_page_gets_a_token_and_calls_the_api_under_another_name_of_the_host(browser, server, app):
    origin = server.api.replace("127.0.0.1", "localhost")
    assert origin != server.api
    with browser.new_page() as page:
        page.goto(f"{origin}/docs/")
        page.get_by_role("button", name="Authorize").click()
        page.get_by_label("client_id").fill(app.credentials["client_id"])
        page.get_by_label("client_secret").fill(app.credentials["client_secret"])
        with page.expect_response(f"{origin}/oauth2/token"):
            page.get_by_role("button", name="Apply given OAuth2 credentials").click()
        page.get_by_role("button", name="Remove authorization").wait_for()
        page.get_by_role("button", name="Close").last.click()
        page.get_by_text("Subscribe to a V2X service").click()
        page.get_by_role("button", name="Try it out").click()
        page.locator("textarea.body-param__text").fill("{}")
        with page.expect_response(f"{origin}/vae-message-delivery/v1/subscriptions") as answer:
            page.get_by_role("button", name="Execute").click()

        assert answer.value.status == 400  # Not 401: the token was taken.
