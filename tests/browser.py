import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright


@contextmanager
def open_page(path):
    """A report in headless Chromium. It fails on a script error, or on a request for anything else."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "Chromium is missing; run `make tools`"
    address, troubles = Path(path).resolve().as_uri(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])
        page = browser.new_page(viewport={"width": 1150, "height": 900}, offline=True)
        page.set_default_timeout(120_000)
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
        page.on("request", lambda request: request.url != address and troubles.append(request.url))
        page.goto(address)
        assert page.get_attribute("body", "data-drawn"), troubles
        yield page
        browser.close()
    assert not troubles
