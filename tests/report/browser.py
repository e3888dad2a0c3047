"""Opens a report in headless Chromium, and reads back what it shows."""

import contextlib
import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

NAMES = ["chromium", "chromium-browser", "google-chrome"]
NO_BROWSER = "Chromium is not installed. Put it on the PATH, or name its program in the variable CHROMIUM."


@contextlib.contextmanager
def chromium(config):
    program = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, NAMES)), None)
    if program is None and config.getoption("--require-browser"):
        pytest.fail(NO_BROWSER)
    if program is None:
        pytest.skip(NO_BROWSER)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        yield browser


@contextlib.contextmanager
def opened(browser, run):
    """Give a run's page. It must ask for nothing but its own file, and raise no error and no alert."""
    url = Path(run, "report.html").resolve().as_uri()
    requests, complaints = [], []
    with browser.new_context(offline=True, timezone_id="Asia/Tokyo") as context:  # not the zone of any test's data
        page = context.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error.stack))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        assert complaints == []
        yield page
    assert [request for request in requests if not request.startswith("data:")] == [url]
    assert complaints == []


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def count(page, selector):
    return int(page.text_content(selector).replace(",", ""))


def column(page, heading):
    """Return the cells of the table of rows under a heading."""
    return texts(page, f"#rows td:nth-child({texts(page, '#rows th').index(heading) + 1})")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def set_rate(page, rate):
    """Move the slider to a rate, and wait until the plots have followed."""
    level = page.evaluate("rate => report.levels.findIndex((level) => level.rate === rate)", rate)
    page.locator("#rate").fill(str(level))
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")


def traces(page, selector):
    """Return the name and the points of each trace that a plot has."""
    read = "plot => plot.data.map(({name, mode, x, y}) => ({name, mode, x: Array.from(x), y: Array.from(y)}))"
    return page.locator(selector).evaluate(read)


def is_in_sight(page, selector, frame):
    """Say whether an element shows in a frame with no sideways scrolling."""
    inner = page.locator(selector).first.bounding_box()
    outer = page.locator(frame).bounding_box()
    return inner is not None and inner["x"] + inner["width"] <= outer["x"] + outer["width"]


def fits_a_phone(page):
    """Say whether the page comes to need no sideways scrolling at a phone's width."""
    size = page.viewport_size
    page.set_viewport_size({"width": 360, "height": 700})
    for _ in range(100):  # the plots follow a moment later
        fits = page.evaluate("document.documentElement.scrollWidth") <= 360
        if fits:
            break
        page.wait_for_timeout(100)
    page.set_viewport_size(size)
    return fits
