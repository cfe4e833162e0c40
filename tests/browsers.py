"""Headless Chromium, which reaches nothing but the pages that it is given."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

# Chromium draws its own toolbar as a web page, which nobody sees and which costs over a second for each window.
_TOOLBAR = "InitialWebUI,PreloadTopChromeWebUI,WebUIOmniboxAimPopup,WebUIOmniboxPopup,WebUIReloadButton"
# Our list replaces Playwright's own, so it repeats these.
_PLAYWRIGHTS = (
    "AimEnabled,AvoidUnnecessaryBeforeUnloadCheckSync,DestroyProfileOnBrowserClose,HttpsFirstBalancedModeAutoEnable,"
    "HttpsUpgrades,LensOverlay,MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,PaintHolding,"
    "PreconnectToSearch,ThirdPartyStoragePartitioning"
)
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    f"--disable-features={_TOOLBAR},{_PLAYWRIGHTS}",
]


def find_chromium():
    names = ("chromium", "chromium-browser", "google-chrome")
    return os.environ.get("CLOSEDLOOP_CHROMIUM") or next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=find_chromium(), args=_QUIET) as own,
    ):
        yield own


def open_page(browser, address, width=1920, height=1080):
    """Its `errors` are the uncaught ones and any breach of its security policy; `requests` all that it asked for."""
    page = browser.new_page(viewport={"width": width, "height": height})
    page.set_default_timeout(60_000)
    page.errors, page.requests = [], []
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("console", lambda message: page.errors.extend([message.text] * ("Security Policy" in message.text)))
    page.on("request", lambda request: page.requests.append(request.url))
    page.goto(address)
    return page


def confirm(page, button):
    """The page takes no second click that follows the first at once, and withdraws its question if it has no status."""
    for _ in range(10):
        page.click(button)
        page.wait_for_timeout(500)
        if page.is_visible("#yes"):
            break
    page.click("#yes")
