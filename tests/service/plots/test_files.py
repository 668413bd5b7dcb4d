"""The rendered files: well formed, small, the same from any thread, and there for any input."""

import io
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

from harmophase.problems import HarmophaseError
from harmophase_service.jobs import JOBS
from harmophase_service.plots import embedded, render
from harmophase_service.plots.catalogue import PLOTS, draw
from tests.service.plots.drawing import named, run, sheet_of, sweep, words
from tests.signals import fringe, tone

pytestmark = pytest.mark.filterwarnings("error")
SAMPLES = fringe(tone(4.0, 1000), 8000, 2.0, noise=0.01)
VOID = np.full(400, np.nan)


def test_every_plot_that_a_job_offers_is_drawn():
    assert set(PLOTS) == {plot for job in JOBS.values() for plot in job.plots}


@pytest.mark.parametrize(
    ("job", "samples", "plot", "values"),
    [
        ("demodulate", VOID, "phase", {"psi_m": 2, "wavelength": 1e-6}),
        ("demodulate", VOID, "fit", {"psi_m": 2}),
        ("demodulate", SAMPLES[:5], "fit", {"psi_m": 2}),
        ("demodulate", (SAMPLES - 2) * 1.6e308, "fit", {"psi_m": 2}),
        ("demodulate", SAMPLES, "phase", {"psi_m": 2, "start_index": 2**53 - 8000, "previous_phase": 1e12}),
        ("spectrum", fringe(lambda _: 0.0, 400, 2.0), None, {"psi_m": 2}),
        ("inspect", np.array([[1.7e308, -1.7e308], [np.nan, np.inf], [5e-324, 0]]), None, {}),
        ("synthesize", None, None, {"psi_m": 2, "n_samples": 1}),
        ("error/analytic", None, None, {"psi_m": 2}),
        ("error/analytic", None, None, {"psi_m": [0, np.pi]}),
        ("error/analytic", None, None, {"psi_m": [2, 2], "delta_psi": 1e-300}),
        ("error/analytic", None, None, {"psi_m": 2, "phi0": sweep(0, 1e3, 10**6), "delta_psi": 0.01}),
        ("error/simulated", None, None, {"psi_m": sweep(0, 1e4, 3000), "delta_theta": 1e12}),
        ("recommend", None, None, {"max_error": 0.01}),
        ("recommend", None, None, {"theta": np.pi / 4}),
        ("tolerance", None, None, {"psi_m": [np.pi], "max_error": 1e-12}),
    ],
)
def test_an_extreme_result_gives_a_small_whole_svg_and_no_warning(job, samples, plot, values, caplog):
    svg = render(run(job, samples, plot, **values), "svg")
    ids = {element.get("id") for element in ElementTree.fromstring(svg).iter()}
    assert set(re.findall(r'(?:href="|url\()#([^")]+)', svg.decode())) <= ids
    assert not re.search(rb' [dxy]="[^"]*(nan|inf)', svg)
    assert len(svg) < 120_000
    assert not caplog.records


def test_threads_draw_the_same_bytes_and_leave_matplotlib_as_it_was():
    before = matplotlib.rcParams.copy()
    jobs = [(run("demodulate", SAMPLES, "fit", psi_m=2), "svg"), (run("recommend"), "png")]
    alone = [render(*job) for job in jobs]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda job: render(*job), jobs * 2)) == alone * 2
    assert matplotlib.rcParams.copy() == before
    picture = imread(io.BytesIO(alone[1]))
    assert picture.shape[1] == 1152
    assert (picture[:, [0, -1]] == 1).all(), "nothing is cut off at the sides"
    assert (picture[[0, -1]] == 1).all(), "nor above or below"


def test_the_package_imports_on_its_own_and_without_pyplot():
    code = "import sys, harmophase_service.plots.paper; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_channel_names_stay_text():
    names = ["_hidden", r"$\frac{$", "--><script>\x00\n通\ud800", "W" * 500, "fifth"]
    outcome = run("demodulate", named(names, SAMPLES), psi_m=2)
    sheet = draw(outcome)
    assert [text.get_text().partition(": ")[0] for text in sheet.finish().legends[0].get_texts()] == [
        "_hidden #0",
        r"$\frac{$ #1",
        "--><script>���� #2",
        f"{'W' * 15}…{'W' * 8} #3",
    ]
    svg = render(outcome, "svg")
    assert not [each for each in ElementTree.fromstring(svg).iter() if "script" in each.tag]
    assert not re.search(rb"[\x00-\x09\x0b-\x1f]", svg)


def test_the_results_warning_codes_are_on_the_picture():
    samples = np.where(np.arange(len(SAMPLES)) == 99, np.nan, SAMPLES)
    outcome = run("demodulate", samples, psi_m=2.6)
    codes = [warning.code for warning in outcome.result.warnings]
    assert codes.pop() == "leftover_samples"
    assert len(codes) > 1
    assert "leftover" not in words(draw(outcome))
    assert f"Warnings: {', '.join(codes)}" in words(draw(outcome))
    assert "Warnings" not in words(sheet_of("error/analytic", psi_m=2, delta_psi=0.001))


def test_another_format_is_refused():
    with pytest.raises(HarmophaseError, match="svg or png"):
        render(run("inspect", SAMPLES), "pdf")


def test_the_service_sends_what_the_renderer_draws(http):
    reply = http.post(
        "/v1/demodulate?format=svg&plot=spectrum", json={"samples": SAMPLES.tolist(), "psi_m": 2}
    )
    assert reply.headers["content-type"].startswith("image/svg+xml")
    assert reply.content == render(run("demodulate", SAMPLES, "spectrum", psi_m=2), "svg")


def test_embedded_figures_are_the_files_and_a_refused_one_does_not_cost_the_others():
    figures = embedded(run("demodulate", SAMPLES, psi_m=2), ["drift", "fit"])
    assert figures["drift"]["refusal"]["code"] == "unsupported_plot"
    assert figures["fit"]["svg"].encode() == render(run("demodulate", SAMPLES, "fit", psi_m=2), "svg")
