import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from harmophase.analysis import recommend, simulated_error, tolerance, weights
from tests.service.page.workbench import as_text, number_in
from tests.simulator import Hardware

EXPECTED = {
    "delta_psi": 0.02,
    "delta_theta": 0.005,
    "noise": 0.002,
    "phase_rate": 0.001,
    "phase_acceleration": 1e-4,
    "max_error": 0.04,
}


def test_the_comparison_follows_the_inputs(bench, url):
    bench.visit(f"{url}/#design")
    expect(bench.view.locator("table")).to_be_visible()
    bench.fill(**EXPECTED)
    bench.wait()
    advice = [recommend(algorithm=name, **EXPECTED) for name in ("ols4", "4+1")]
    for column, each in enumerate(advice):
        ends = [float(end) for end in re.findall(r"[\d.]+", bench.row("Recommended ψm")[column])]
        assert ends == pytest.approx(each.ranges[0], abs=0.005)
        assert number_in(bench.row("Best ψm")[column]) == pytest.approx(each.best_psi_m, abs=1e-3)
        allowed = tolerance(algorithm=each.algorithm, psi_m=each.best_psi_m, max_error=0.04)
        assert number_in(bench.row("Tolerance of ψm")[column]) == pytest.approx(100 * allowed.delta_psi, 0.01)
        assert number_in(bench.row("Tolerance of θ")[column]) == pytest.approx(allowed.delta_theta, 0.01)
    kinds = ("budget", "error", "tolerance")
    assert bench.plots() == [f"{kind}-{name}" for kind in kinds for name in ("ols4", "4+1")]
    replies = json.loads(f"[{bench.run_curl().replace('}{', '},{')}]")
    assert [reply["best_psi_m"] for reply in replies[::3]] == [each.best_psi_m for each in advice]
    assert bench.fits_a_narrow_window()

    background = "getComputedStyle(document.body).backgroundColor"
    assert number_in(bench.page.evaluate(background)) > 200
    bench.page.emulate_media(color_scheme="dark")
    assert number_in(bench.page.evaluate(background)) < 50


def test_refusals_and_a_goal_out_of_reach(bench, url):
    bench.provoked = {422}
    bench.visit(f"{url}/#design")
    bench.page.get_by_label("ols4").uncheck()
    bench.fill(noise="1e999")
    bench.wait("failed")
    assert "finite" in bench.refusal_beside(bench.field("noise"))
    expect(bench.view.locator("table")).to_be_hidden()

    bench.page.get_by_label("ols", exact=True).check()
    bench.fill(noise=0.01, samples_per_period=8, max_error=1e-4)
    expect(bench.view.locator(".warnings")).to_contain_text("ols: No ψm meets")
    assert "4+1 holds only" in bench.refusal_beside(bench.page.get_by_label("4+1", exact=True))
    assert bench.row("Recommended ψm") == ["none"]


def test_one_click_carries_a_measured_bench_over(bench, url):
    bench.open(url)
    bench.drop("leaky.csv", as_text(Hardware(period=12, crosstalk={1: (0.05, 0.5)}).record(periods=600)))
    bench.wait()
    measured = json.loads(bench.download("Calibration (JSON)").read_text(encoding="utf-8"))["bench"]
    bench.press("Find the best ψm for this bench")
    expect(bench.view.locator("#carried-bench")).to_contain_text("leaky.csv")
    bench.page.get_by_label("Correct the bench's faults").uncheck()
    bench.page.get_by_label("compensated").uncheck()
    expect(bench.view.locator("thead")).to_have_text("Algorithmrobust")

    names = ("samples_per_period", "theta", "noise", "phase_rate", "delta_psi", "delta_theta")
    values = {name: float(bench.field(name).input_value()) for name in names}
    assert (values["samples_per_period"], values["noise"]) == pytest.approx((12, 1e-3), rel=0.05)
    advice = recommend(algorithm="robust", bench=measured, **values)
    assert number_in(bench.row("Best ψm")[0]) == pytest.approx(advice.best_psi_m, abs=1e-3)

    setting = {
        "algorithm": "robust",
        "samples_per_period": values["samples_per_period"],
        "theta": values["theta"],
    }
    error = simulated_error(psi_m=advice.best_psi_m, bench=measured, **setting).error
    assert number_in(bench.row("Error from the bench")[0]) == pytest.approx(error, rel=0.05)
    saved = np.loadtxt(bench.download("Download the weights of robust as CSV"), delimiter=",", skiprows=1)
    assert saved[:, 0] == pytest.approx(weights(psi_m=advice.best_psi_m, **setting).a)
    bench.press("Use an ideal bench")
    expect(bench.view.locator("tr", has_text="Error from the bench")).to_have_count(0)
