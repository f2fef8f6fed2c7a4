from playwright.sync_api import expect

from tests.support.parties import unique

expect.set_options(timeout=30_000)


def test_operator_finds_a_subscription_and_revokes_it(console, app, service, callback, vehicle):
    name = unique("<script>alert(1)</script>")
    subscription = app.subscribe(service, callback.uri, appSerId=name)
    kept = app.subscribe(unique("service"), callback.uri)

    console.locator("#content").get_by_role("link", name="Subscriptions").click()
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
    editor.fill(editor.input_value().replace("http://127.0.0.1:9000", callback.root))
    with page.expect_response("**/subscriptions") as answer:
        page.get_by_role("button", name="Execute").click()

    assert app.http.delete(answer.value.headers["location"]).status_code == 204
