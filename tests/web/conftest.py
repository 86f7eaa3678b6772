import shutil

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def page(browser):
    """A page that must raise no error and ask nothing of another host."""
    page = browser.new_page(viewport={"width": 1366, "height": 800})
    page.set_default_timeout(20_000)
    problems = []
    page.on("pageerror", problems.append)
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1") or problems.append(r.url))
    yield page
    page.close()
    assert problems == []
