"""Processor time of one zoom into the workbench's chart of a million phases, in the Chromium on PATH."""

import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.harness import Row, conclude, hardware
from tests.servers import serving
from tests.service.page.conftest import FLAGS
from tests.service.page.test_charts import PHASES, RATE, open_samples
from tests.service.page.workbench import Workbench
from tests.signals import fringe, tone

MOST_MS = 50
"""A browser calls a longer task of its main thread a long one, which users feel."""
ZOOMS, ROUNDS = 20, 5
ZOOM = """async (card, zooms) => {
    for (let count = 0; count < zooms; count++) {
        card.querySelector(count % 2 ? "[title='Show all']" : "[title='Zoom in']").click();
        for (let frame = 0; frame < 2; frame++) await new Promise(requestAnimationFrame);
    }
}"""


def rows(bench, url):
    samples = fringe(tone(3, RATE), 4 * PHASES, 2.0, noise=0.02).astype(np.float32)
    open_samples(bench, url, samples, psi_m=2, sample_rate=RATE, algorithm="ols4")
    card, session = bench.chart("phase").card, bench.page.context.new_cdp_session(bench.page)
    card.scroll_into_view_if_needed()
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def seconds_after_zooming():
        card.evaluate(ZOOM, ZOOMS)
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

    spent = 1e3 * statistics.median(np.diff([seconds_after_zooming() for _ in range(ROUNDS + 1)])) / ZOOMS
    yield Row("a zoom, on the page's main thread", f"{spent:.0f} ms", f"≤ {MOST_MS} ms", spent <= MOST_MS)


if __name__ == "__main__":
    print(hardware())
    with serving() as url, sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        window = browser.new_context(viewport={"width": 1280, "height": 900})
        conclude(rows(Workbench(window, Path(folder)), url))
