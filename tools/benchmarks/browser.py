"""A page in a real browser, for the tools. It needs Chromium on PATH."""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from playwright.sync_api import Page, sync_playwright

from rtdssp.streams.address import LOOPBACK

QUIET = (
    "--disable-background-networking --disable-component-update --disable-quic --disable-sync --no-first-run"
)
PATIENCE = 180_000  # milliseconds


def monitor_page(
    port: int, width: int = 1440, height: int = 900, scheme: str = "dark"
) -> AbstractContextManager[Page]:
    return opened(f"http://{LOOPBACK}:{port}/", width, height, scheme)


@contextmanager
def opened(url: str, width: int, height: int, scheme: str) -> Iterator[Page]:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise SystemExit("this needs Chromium on PATH.")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET.split()) as browser,
    ):
        page = browser.new_page(viewport={"width": width, "height": height}, color_scheme=scheme)
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: print(f"the page has failed: {error}"))
        page.goto(url)
        yield page
