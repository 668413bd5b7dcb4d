import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.service.page.workbench import Workbench

NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


# Playwright keeps an event loop running in this thread, which must not outlast these tests.
@pytest.fixture(scope="module")
def browser():
    if not (path := next(filter(None, map(shutil.which, NAMES)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def bench(browser, tmp_path):
    """A browser window. A console error or a request to another host fails the test."""
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        workbench = Workbench(context, tmp_path)
        yield workbench
    workbench.check_conduct()
