import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

BROWSER = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
pytestmark = pytest.mark.skipif(not BROWSER, reason="no browser: install chromium, or set CHROMIUM to one")
expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE)


@pytest.fixture
def page(browser, service):
    page, trouble = browser.new_page(), []
    page.on("pageerror", trouble.append)
    page.on("request", lambda request: request.url.startswith(service.url) or trouble.append(request.url))
    page.goto(service.url)
    yield page
    assert not trouble


def test_every_example_prices(page):
    seen = ""
    for index in range(page.locator("#example option").count()):
        page.select_option("#example", index=index)
        page.click("#price")
        expect(page.locator("#price")).to_be_enabled()
        expect(page.locator("#output .headline")).to_contain_text("±")
        seen += page.inner_text("#output") + " chart" * page.locator("#output polygon").count()
    assert all(word in seen for word in ("4.03", "chart", "gamma", "upper bound", "cache", "extrapolated"))


def test_compare_runs_every_technique_that_applies(page):
    page.fill("#request", page.input_value("#request").replace("0.001", "0.02"))
    page.click("#compare")
    expect(page.locator("#output")).to_contain_text("Times are on a log scale")
    assert page.locator("#output th").all_inner_texts() == ["plain", "cv", "is", "cmc", "sdmc", "auto"]
    assert page.locator("#output circle").count() == page.locator("#output rect").count() == 6


def test_an_error_names_its_field_and_text_is_never_markup(page):
    page.fill("#request", page.input_value("#request").replace('"rate"', '"<img src=x onerror=alert(1)>"'))
    page.click("#price")
    expect(page.locator("#output .error code")).to_have_text(
        ["model.rate", "model.<img src=x onerror=alert(1)>"]
    )
    assert page.locator("#output img").count() == 0


def test_copy_as_curl_leaves_the_key_out(page):
    page.fill("#key", "secret")
    page.click("#curl")
    expect(page.locator("#output pre")).to_contain_text('Bearer $QUIETPATH_API_KEY" -d \'{ "model"')
