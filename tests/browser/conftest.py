"""Real pages in the Chromium on PATH. Without one, these tests are skipped, and pytest's summary says so."""

import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 240_000  # milliseconds: on a fresh clone the first premium waits for the engine to compile


@pytest.fixture(scope="session", autouse=True)
def chromium():
    if CHROMIUM is None:
        pytest.skip("browser tests skipped: there is no chromium on PATH")
    return CHROMIUM


# Playwright holds this thread's event loop while it is open, which other tests' kernels would trip over.
@pytest.fixture(scope="module")
def browser(chromium):
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


class Watched:
    """A page, with all that it asks for and complains of. A request that would leave the machine is stopped."""

    def __init__(self, browser):
        self.page = page = browser.new_page(viewport={"width": 1400, "height": 1100})
        self.requests, self.outside, self.errors, self.dialogs = [], [], [], []
        page.set_default_timeout(PATIENCE)
        page.route(lambda url: urlsplit(url).hostname not in (None, "127.0.0.1"), self._stop)
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("console", lambda message: self.errors.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("dialog", lambda dialog: (self.dialogs.append(dialog.message), dialog.dismiss()))

    def _stop(self, route):
        self.outside.append(route.request.url)
        route.abort()


@pytest.fixture(scope="module")
def watch(browser):
    return lambda: Watched(browser)
