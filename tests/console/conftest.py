import os
import shutil

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser, server):
    """Fails on a script error, a missing file, a breach of the policy, or a request to any other host."""
    faults = []

    def route(route):
        if route.request.url.startswith(server.api):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    with browser.new_context(base_url=server.api, viewport={"width": 1440, "height": 900}) as context:
        context.route("**", route)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda message: "Security Policy" in message.text and faults.append(message.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("response", lambda response: response.status >= 400 and faults.append(response.url))
        yield page
    assert faults == []


@pytest.fixture
def log_in(page):
    def log_in(username, password):
        page.goto("/")
        page.fill("[name=username]", username)
        page.fill("[name=password]", password)
        page.get_by_role("button", name="Log in").click()
        page.wait_for_url("/admin/")
        return page

    return log_in


@pytest.fixture
def console(page, operator):
    """With the login of `operator`, since each takes a second."""
    cookies = operator.http.cookies
    page.context.add_cookies(
        [{"name": k, "value": v, "url": operator.server.api} for k, v in cookies.items()]
    )
    page.goto("/admin/")
    return page
