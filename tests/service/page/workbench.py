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
from matplotlib.image import imread
from playwright.sync_api import expect

from tests.signals import fringe, tone

PATIENCE_MS = 60_000
RATE = 200_000
expect.set_options(timeout=PATIENCE_MS)

_NEXT_FRAME = """async () => {
    for (let frame = 0; frame < 3; frame++) await new Promise(requestAnimationFrame);
}"""
_DROP = """([name, content]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([Uint8Array.from(atob(content), (c) => c.charCodeAt(0))], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""
_BLUENESS = {"line": (25, 255), "shade": (-255, -25)}
"""Blue less red. The greys of the grid and the cursor lie between the two."""


def vibration(count=20_000):
    """Like the measured recording: 8.8 rad at 40 Hz, and a carrier a little off 4 kHz."""
    return fringe(tone(8.8, RATE / 40), count, 1.38, 50.008, 0.46, noise=0.02)


def as_text(*columns, header=""):
    text = io.BytesIO()
    np.savetxt(text, np.transpose(columns), "%.6f", ",", header=header, comments="", encoding="utf-8")
    return text.getvalue()


def read_phase(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1)).T


def numbers_in(text):
    plain = text.replace("−", "-").replace("\u202f", "")
    return [float(each) for each in re.findall(r"-?\d[\d.]*(?:e[-+]?\d+)?", plain)]


def number_in(text):
    return numbers_in(text)[0]


class ChartOnScreen:
    """A chart as a user has it. A position is a share of its width."""

    def __init__(self, page, name):
        self.page, self.card = page, page.locator(f"[data-plot={name}]")
        self.surface = self.card.locator(".surface").first

    def hover(self, at):
        self.surface.scroll_into_view_if_needed()
        box = self.surface.bounding_box()
        self.page.mouse.move(box["x"] + at * box["width"], box["y"] + box["height"] / 2)

    def drag(self, start, stop):
        self.hover(start)
        self.page.mouse.down()
        self.hover(stop)
        self.page.mouse.up()

    def press(self, name):
        self.card.get_by_role("button", name=name).click()

    def read(self, at):
        """The numbers under the cursor."""
        self.hover(at)
        return self._reading()

    def ends(self):
        self.page.mouse.move(0, 0)
        return self._reading()

    def positions_of(self, paint, top=0.0, bottom=1.0):
        """Where the screen has a `paint`, "line" or "shade", between two shares of the chart's height."""
        self.page.evaluate(_NEXT_FRAME)
        picture = 255 * imread(io.BytesIO(self.surface.screenshot()))
        height, width, _ = picture.shape
        blueness = (picture[..., 2] - picture[..., 0])[round(top * height) : round(bottom * height)]
        low, high = _BLUENESS[paint]
        return (np.flatnonzero(((low <= blueness) & (blueness <= high)).any(axis=0)) + 0.5) / width

    def ticks(self, axis):
        """Each number on the axis "x" or "y", with its position from the left or from the top."""
        along, size = {"x": ("x", "width"), "y": ("y", "height")}[axis]
        area, found = self.surface.bounding_box(), {}
        for label in self.card.locator(f".{axis}.axis").first.locator("span").all():
            box = label.bounding_box()
            found[number_in(label.inner_text())] = (box[along] + box[size] / 2 - area[along]) / area[size]
        return found

    def _reading(self):
        self.page.evaluate(_NEXT_FRAME)
        return numbers_in(self.card.locator(".reading").inner_text())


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
        context.on("request", self._note)

    def _note(self, request):
        self.requests.append(request.url)

    def close(self):
        self.page.close()
        self.page.context.remove_listener("request", self._note)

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

    def routes(self):
        """Of the API's calls so far."""
        return [urlsplit(url).path.partition("/v1/")[2] for url in self.requests if "/v1/" in url]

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
        """The names of the current results' plots, each of which is drawn and has an alternative text."""
        return self.view.locator(".results .plot:not(.stale) :is(img, [role=img]):visible").evaluate_all(
            """(pictures) => Promise.all(pictures.map(async (picture) => {
                await picture.decode?.();
                return (picture.alt ?? picture.ariaLabel).length > 20 && picture.parentElement.dataset.plot;
            }))"""
        )

    def chart(self, name):
        return ChartOnScreen(self.page, name)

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
        self.page.evaluate(_NEXT_FRAME)
        frames = self.page.locator("html, .scroller, [role=img]")
        return frames.evaluate_all("(all) => all.every((each) => each.scrollWidth <= each.clientWidth)")
