import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.service.page.workbench import Workbench

NAMES = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome", "chrome")
"""The first builds no user interface, so it opens a page in a third of the time."""
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="session")
def profile(tmp_path_factory):
    """Chromium keeps compiled scripts here. Compiling plotly.js takes longer than most tests."""
    return tmp_path_factory.mktemp("chromium")


# Playwright keeps an event loop running in this thread, which must not outlast these tests.
@pytest.fixture(scope="module")
def window(profile):
    if not (path := next(filter(None, map(shutil.which, NAMES)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch_persistent_context(
            profile, executable_path=path, args=FLAGS, viewport={"width": 1280, "height": 900}
        ) as context,
    ):
        yield context


@pytest.fixture
def bench(window, tmp_path):
    """A new tab. A console error or a request to another host fails the test."""
    workbench = Workbench(window, tmp_path)
    yield workbench
    workbench.close()
    workbench.check_conduct()
