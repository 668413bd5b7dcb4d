import json
import re

import pytest
from playwright.sync_api import expect

from harmophase.analysis import recommend, tolerance
from tests.service.page.workbench import number_in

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
