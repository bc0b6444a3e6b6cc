"""Chromium on the console. Importing this makes a test module need it."""

import contextlib
import importlib.util
import os
import shutil

from tests.harness.relay import ADMIN_TOKEN
from tests.harness.tools import require
from tests.harness.waiting import until

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
require(BROWSER, "Chromium")
require(importlib.util.find_spec("playwright"), "playwright")
playwright = importlib.import_module("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=30_000)

OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"

_CUT_OFF = """() => {
  const edge = document.documentElement.clientWidth;
  const shown = [...document.querySelectorAll("html, body, body *:not(svg *, option)")]
    .filter((one) => one.checkVisibility());
  const outside = (box) => box.width && (box.left < -0.5 || box.right > edge + 0.5);
  const spills = (one) => one.clientWidth && one.scrollWidth > one.clientWidth + 1
    && !one.matches("input, select, svg") && getComputedStyle(one).textOverflow !== "ellipsis";
  return shown.filter((one) => outside(one.getBoundingClientRect()) || spills(one))
    .map((one) => one.outerHTML.slice(0, 100));
}"""


@contextlib.contextmanager
def chromium():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=BROWSER, args=[*OFFLINE, "--disable-sync"])
        yield browser
        browser.close()


def watched_page(browser):
    """`faults` has its script errors and CSP violations, and `urls` all that it has asked for or been at."""
    page = browser.new_page()
    page.faults, page.urls = [], []
    page.on("pageerror", lambda error: page.faults.append(error))
    page.on("console", lambda line: "Failed to load" in line.text or page.faults.append(line.text))
    page.on("request", lambda request: page.urls.append(request.url))
    page.on("framenavigated", lambda frame: page.urls.append(frame.url))
    return page


def address(relay):
    return f"http://127.0.0.1:{relay.admin_port}/"


def sign_in(page, relay, fragment="", *, token=ADMIN_TOKEN, name=""):
    page.goto(address(relay) + fragment)
    page.get_by_label("Admin token").fill(token)
    page.get_by_label("Your name").fill(name)
    page.keyboard.press("Enter")
    expect(page.locator("#headline")).not_to_be_empty()


def press(page, name, role="button", within="body"):
    """Reach a control with the Tab key alone, and press it."""
    control = page.locator(within).get_by_role(role, name=name, exact=True).last
    expect(control).to_be_visible()
    page.evaluate("element => void (window.wanted = element)", control.element_handle())
    for _ in range(80):
        if page.evaluate("window.wanted === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach '{name}'")


def cut_off(page):
    """The elements that reach past the screen's sides, or whose content reaches past their own."""
    return page.evaluate(_CUT_OFF)


def check_layout(page, name, part=None):
    """Nothing is cut off at any of three widths. RELAY_TEST_SCREENSHOTS names a folder for pictures."""
    for width in (360, 1024, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        until(lambda: not cut_off(page), lambda: (page.viewport_size, cut_off(page)))
        if folder := os.environ.get("RELAY_TEST_SCREENSHOTS"):
            (page.locator(part) if part else page).screenshot(path=f"{folder}/{name}-{width}.png")
