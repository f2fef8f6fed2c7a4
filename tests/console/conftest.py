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
    """Fails its test on a script error, a missing file, or a request to any other host."""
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
        page.on("response", lambda response: response.status >= 400 and faults.append(response.url))
        yield page
    assert faults == []


@pytest.fixture
def console(page, server):
    page.goto("/")
    page.fill("[name=username]", "operator")
    page.fill("[name=password]", server.printed("Password"))
    page.get_by_role("button", name="Log in").click()
    page.wait_for_url("/admin/")
    return page
