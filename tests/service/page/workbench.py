"""Driving the page as a user does, and watching what it logs and asks for."""

import base64
import io
import os
import re
import shutil
import subprocess
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.signals import fringe, tone

PATIENCE_MS = 60_000
RATE = 200_000
expect.set_options(timeout=PATIENCE_MS)

_DROP = """([name, content]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([Uint8Array.from(atob(content), (c) => c.charCodeAt(0))], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


def vibration(count=20_000):
    """Like the measured recording: 8.8 rad at 40 Hz, and a carrier a little off 4 kHz."""
    return fringe(tone(8.8, RATE / 40), count, 1.38, 50.008, 0.46, noise=0.02)


def as_text(*columns, header=""):
    text = io.BytesIO()
    np.savetxt(text, np.transpose(columns), "%.6f", ",", header=header, comments="", encoding="utf-8")
    return text.getvalue()


def read_phase(path):
    return np.loadtxt(path, delimiter=",", skiprows=1).T


def number_in(text):
    return float(re.search(r"-?[\d.]+(e-?\d+)?", text.replace("−", "-").replace("\u202f", ""))[0])


class Workbench:
    def __init__(self, context, folder):
        self.folder = folder
        self.page = context.new_page()
        self.page.set_default_timeout(PATIENCE_MS)
        self.view = self.page.locator(".view:visible")
        self.errors, self.requests, self.provoked = [], [], set()
        self.visited = set()
        self.page.on("console", lambda line: self.errors.append(line.text) if line.type == "error" else None)
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        context.on("request", lambda request: self.requests.append(request.url))

    def check_conduct(self):
        """`provoked` holds the statuses or network errors for which the browser may log its own line."""
        excused = [re.compile(rf"Failed to load resource: .*{each}") for each in self.provoked]
        assert [error for error in self.errors if not any(each.match(error) for each in excused)] == []
        hosts = {urlsplit(url).netloc for url in self.requests if not url.startswith(("blob:", "data:"))}
        assert hosts == self.visited

    def visit(self, url):
        self.visited.add(urlsplit(url).netloc)
        self.page.goto(url)

    def open(self, url, state="done"):
        self.visit(url)
        self.wait(state)

    def wait(self, state="done"):
        status = self.view.locator(".status")
        expect(status).to_have_attribute("data-state", re.compile("done|failed|stopped"))
        assert status.get_attribute("data-state") == state, status.text_content()

    def calls(self, route):
        return [url for url in self.requests if urlsplit(url).path.endswith(f"/v1/{route}")]

    def field(self, name):
        return self.view.locator(f"[name={name}]")

    def fill(self, **values):
        for name, value in values.items():
            self.field(name).fill(str(value))

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def drop(self, name, content):
        (self.folder / name).write_bytes(content)
        self.page.evaluate(_DROP, [name, base64.b64encode(content).decode()])

    def figure(self, name):
        return number_in(self.view.locator(f"dt:text-is('{name}') + dd strong").inner_text())

    def row(self, name):
        return self.view.locator("tr", has_text=name).locator("td").all_inner_texts()

    def plots(self):
        """The names of the current plots, each of which has been drawn and has an alternative text."""
        return self.view.locator(".plot:not(.stale) img:visible").evaluate_all(
            """(images) => Promise.all(images.map(async (image) => {
                await image.decode();
                return image.alt.length > 20 && image.parentElement.dataset.plot;
            }))"""
        )

    def refusal_beside(self, control):
        expect(control).to_have_attribute("aria-invalid", "true")
        note = control.locator("xpath=ancestor::*[@data-parameter]").get_by_role("alert")
        assert note.get_attribute("id") == control.get_attribute("aria-describedby")
        assert note.is_visible()
        return note.inner_text()

    def download(self, button):
        with self.page.expect_download() as started:
            self.press(button)
        started.value.save_as(path := self.folder / "downloads" / started.value.suggested_filename)
        return path

    def run_curl(self, **variables):
        """Paste the shown call into a shell in the folder of the dropped files."""
        if not (shutil.which("curl") and shutil.which("sh")):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("curl or sh is not on PATH")
        script = self.view.locator(".curl pre").inner_text()
        done = subprocess.run(
            ["sh", "-ec", script], cwd=self.folder, env=os.environ | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def fits_a_narrow_window(self):
        self.page.set_viewport_size({"width": 360, "height": 740})
        return self.page.evaluate(
            "[...document.querySelectorAll('html, .scroller')].every((e) => e.scrollWidth <= e.clientWidth)"
        )
