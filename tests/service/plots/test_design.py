"""The error, budget and tolerance plots and the paper's figures, against the paper's equations."""

from pathlib import Path

import numpy as np
import pytest

from harmophase.analysis import weights
from harmophase_service.plots import paper, sweeps
from harmophase_service.settings import Settings
from tests.engine.analysis.reference import equation_12, equation_15, equation_16
from tests.service.plots.drawing import OWN, bands, line, lines, sheet_of, sweep, words


def known(data):
    x, y = data[:, ~np.isnan(data[1])]
    assert len(x) > 5
    return x, y


def written_out(psi_m, phi0, delta_psi=0.0, delta_theta=0.0, odd=(2, 4, 0, -4, -2), even=(1, -4, 6, -4, 1)):
    """Equation (10), or (9) with its weights, on the samples of equation (8)."""
    carrier = np.pi / 2 * np.arange(len(odd))[:, None] + delta_theta
    samples = np.cos(phi0 + psi_m * (1 + delta_psi) * np.sin(carrier))
    phasor = np.dot(even, samples) - 1j * np.tan(psi_m / 2) * np.dot(odd, samples)
    return np.angle(phasor * np.exp(-1j * phi0))


@pytest.mark.parametrize("job", ["error/analytic", "error/simulated"])
@pytest.mark.parametrize("psi_m", [sweep(0, 4, 2000), sweep(4, 0, 25), 2.0])
def test_the_line_is_the_series_and_the_points_are_exact(job, psi_m):
    (panel,) = sheet_of(job, psi_m=psi_m, phi0=1.5, delta_theta=0.1).panels
    for label in ("Analytic", "Analytic, not valid"):
        x, error = known(line(panel, label))
        assert error == pytest.approx(equation_16(x, 1.5, 0.1))
    x, error = known(line(panel, "Simulated"))
    assert error == pytest.approx(written_out(x, 1.5, delta_theta=0.1))
    solid = known(line(panel, "Analytic"))[0]
    assert solid.min() < 0.8
    assert np.abs(solid - np.pi).min() > 0.05
    assert bands(panel, "Guard band") == pytest.approx(np.array([[0], [np.pi]]) + np.array([-0.05, 0.05]))
    assert bands(panel, "Recommended").ravel() == pytest.approx([0.76058, 1.89549], abs=2e-5)


def test_a_single_point_is_marked_on_its_sweep():
    sheet = sheet_of("error/analytic", psi_m=2, delta_psi=0.01, noise=0.01)
    (panel,) = sheet.panels
    assert line(panel, "Asked").ravel() == pytest.approx([2, 0.01 / np.sin(2)])
    assert np.interp(1.9, *line(panel, "Noise RMS")) == pytest.approx(0.00813, rel=2e-3)
    assert "0.011 rad at ψm 2 rad" in words(sheet)


def test_the_guard_bands_follow_the_settings_and_the_noise_gain():
    (panel,) = sheet_of("error/analytic", psi_m=2, delta_psi=0.01, settings=Settings(guard_band=0.2)).panels
    assert bands(panel, "Guard band")[1] == pytest.approx([np.pi - 0.2, np.pi + 0.2])
    (panel,) = sheet_of("error/analytic", psi_m=sweep(1, 4, 9), algorithm="ols", delta_psi=0.01).panels
    ((low, high),) = bands(panel, "Guard band")
    assert np.pi - 0.05 < low < np.pi < high < np.pi + 0.05


def test_another_swept_parameter_takes_the_axis_and_each_psi_m_a_curve():
    sheet = sheet_of("error/analytic", psi_m=[[1], [2]], phi0=sweep(-3, 3, 50), delta_psi=0.01)
    (panel,) = sheet.panels
    for psi_m, (phi0, error) in zip((1, 2), lines(panel, "Analytic"), strict=True):
        assert error == pytest.approx(equation_12(psi_m, phi0, 0.01), abs=1e-12)
    assert panel.get_xlabel() == "True phase φ0 (rad)"
    assert not len(bands(panel, "Recommended"))
    assert "ψm 1 rad ψm 2 rad" in words(sheet)


def test_of_a_large_grid_the_first_and_last_curves_are_drawn_and_counted():
    grid = {
        "psi_m": sweep(0.5, 2.5, 20),
        "delta_psi": [[1e-3], [2e-3], [3e-3]],
        "phi0": [[[0.3]], [[0.6]], [[0.9]]],
    }
    sheet = sheet_of("error/simulated", **grid)
    first, _, _, last = lines(sheet.panels[0], "Simulated")
    assert first[1] == pytest.approx(written_out(first[0], 0.3, 1e-3))
    assert last[1] == pytest.approx(written_out(last[0], 0.9, 3e-3))
    text = words(sheet)
    assert "4 of the grid's 9 curves" in text
    assert "φ0 0.9 rad, Δψ 0.003" in text


def test_lists_that_go_together_stay_together():
    sheet = sheet_of("error/analytic", psi_m=[2, 1], delta_psi=[0.002, 0.001], phi0=0.5)
    assert line(sheet.panels[0], "Analytic")[1] == pytest.approx(
        equation_12(np.array([1, 2]), 0.5, np.array([1e-3, 2e-3]))
    )
    assert "delta_psi also changes" in words(sheet)


def test_own_coefficients_are_swept_in_delta_psi():
    (panel,) = sheet_of("error/analytic", algorithm=OWN, delta_psi=0.001, phi0=0.4).panels
    delta_psi, error = line(panel, "Simulated")
    samples = np.cos(0.4 + np.outer(OWN["shifts"], 1 + delta_psi))
    assert error == pytest.approx(np.arctan2(np.dot(OWN["a"], samples), np.dot(OWN["b"], samples)) - 0.4)
    assert line(panel, "Asked")[0] == [0.001]


def test_a_long_window_drops_the_extra_curves_but_keeps_the_reply(monkeypatch):
    monkeypatch.setattr(sweeps, "_EXTRA_WORK", 1e4)
    sheet = sheet_of("error/analytic", psi_m=[1, 2], delta_psi=0.01, samples_per_period=500)
    assert line(sheet.panels[0], "Analytic")[0].tolist() == [1, 2]
    assert not lines(sheet.panels[0], "Simulated")
    assert "too much work" in words(sheet)


def test_the_budget_shows_each_source_the_limit_the_range_and_the_best_value():
    sheet = sheet_of("recommend", algorithm="ols4", max_error=3e-4, delta_psi=1e-4, noise=1e-4)
    (panel,) = sheet.panels
    psi_m, amplitude = known(line(panel, "Amplitude Δψ"))
    assert amplitude == pytest.approx(np.abs(equation_12(psi_m, np.pi / 4, 1e-4)), rel=0.01)
    noise, total = known(line(panel, "Noise, 2 × RMS"))[1], known(line(panel, "Total"))[1]
    assert np.interp(1.9, psi_m, noise) == pytest.approx(2 * 0.751e-4, rel=2e-3)
    assert total == pytest.approx(amplitude + noise)
    assert line(panel, "max_error")[1] == pytest.approx(3e-4)
    assert np.interp(bands(panel, "Recommended")[0], psi_m, total) == pytest.approx(3e-4, rel=1e-3)
    assert line(panel, "Best").ravel() == pytest.approx([psi_m[total.argmin()], total.min()])
    assert bands(panel, "Guard band").ravel() == pytest.approx([0, 0.05, np.pi - 0.05, np.pi], abs=2e-3)
    assert not lines(panel, "Motion")


def test_a_budget_that_cannot_be_met_says_what_to_improve():
    sheet = sheet_of("recommend", max_error=1e-6, delta_psi=0.01)
    assert not len(bands(sheet.panels[0], "Recommended"))
    assert "Reduce Δψ first" in words(sheet)


@pytest.mark.parametrize("psi_m", [2.0, sweep(3, 0.3, 60)])
def test_tolerances_invert_the_papers_worst_cases(psi_m):
    amplitude, start_phase = sheet_of("tolerance", psi_m=psi_m, max_error=1e-5).panels
    x, percent = known(line(amplitude, "Amplitude Δψ"))
    assert percent / 100 == pytest.approx(2e-5 * np.sin(x) / x, rel=1e-3)
    x, radians = known(line(start_phase, "Start phase Δθ"))
    assert radians == pytest.approx(2e-5 * (1 - np.cos(x)) / x, rel=1e-2)


def test_the_tolerance_of_own_coefficients_ends_where_the_error_meets_the_limit():
    (panel,) = sheet_of("tolerance", algorithm=OWN, max_error=1e-3).panels
    at_ends = np.interp(bands(panel, "Tolerance")[0], *line(panel, "Amplitude Δψ"))
    assert at_ends == pytest.approx(1e-3, rel=2e-3)


def test_figure_1_has_the_three_ratios_with_curve_3_at_its_true_worst_case():
    curves = [known(each.get_xydata().T) for each in paper.figure_1().panels[0].lines[:3]]
    ratios = ((equation_12, np.pi / 4, 1), (equation_15, np.pi / 4, 2), (equation_16, np.pi / 2, 1))
    for (x, y), (equation, phi0, divisor) in zip(curves, ratios, strict=True):
        assert y == pytest.approx(equation(np.pi * x, phi0, 1.0) / divisor, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("figure", "cases", "least"),
    [
        (2, [("ols4", np.pi / 4, 0.01, 0), ("4+1", np.pi / 4, 0.1, 0)], [-0.005, -0.05]),
        (3, [("ols4", np.pi / 4, 0, 0.1), ("ols4", np.pi / 4, 0, 0.3)], [0.0075, 0.0675]),
        (
            4,
            [
                ("4+1", np.pi / 2, 0, 0.05),
                *(("4+1", phi0, 0, 0.1) for phi0 in (np.pi / 2, np.pi / 2 + 0.08, 1.8)),
            ],
            [-0.0345, -0.069, -0.069, -0.069],
        ),
        (5, [("ols4", np.pi / 4, 0.01, 0.2), ("4+1", 1.86, 0.05, 0.05)], []),
    ],
)
def test_figures_2_to_5_follow_their_captions(figure, cases, least):
    panels = paper.FIGURES[figure - 1]().panels
    for panel, (algorithm, phi0, delta_psi, delta_theta) in zip(panels, cases, strict=True):
        x, y = known(line(panel, "Simulated"))
        weights = ((0, 1, 0, -1), (1, -1, 1, -1)) if algorithm == "ols4" else ()
        assert y == pytest.approx(written_out(x, phi0, delta_psi, delta_theta, *weights), abs=1e-8)
        x, y = known(line(panel, "Analytic"))
        phi0, start_phase = np.pi / 2 if figure == 4 else phi0, equation_15 if weights else equation_16
        assert y == pytest.approx(
            equation_12(x, phi0, delta_psi) + start_phase(x, phi0, delta_theta), rel=1e-3
        )
    for panel, level in zip(panels, least, strict=False):
        assert [y[0] for _, y in lines(panel, "Level")] == pytest.approx([level, 2 * level], rel=1e-3)


def test_the_figures_are_written_under_the_names_that_the_theory_page_shows(tmp_path):
    paths = paper.draw_paper_figures(tmp_path / "new")
    docs = Path(__file__).parents[3] / "docs"
    assert [path.name for path in paths] == sorted(path.name for path in (docs / "figures").iterdir())
    for number, path in enumerate(paths, 1):
        assert f"Figure {number}." in path.read_text(encoding="utf-8")
        assert f"(figures/{path.name})" in (docs / "theory.md").read_text(encoding="utf-8")


def test_a_curve_that_the_bound_on_work_makes_coarse_says_so(monkeypatch):
    monkeypatch.setattr(sweeps, "_EXTRA_WORK", 3e5)
    sheet = sheet_of("error/analytic", psi_m=2, delta_psi=0.01, samples_per_period=500)
    assert 8 <= len(line(sheet.panels[0], "Analytic")[0]) < 100
    assert "Curves are coarse" in words(sheet)


def test_a_bench_is_a_source_in_the_budget_and_moves_the_simulated_points():
    given = {
        "algorithm": "robust",
        "samples_per_period": 16,
        "bench": {"fringe": [{"order": 2, "size": 0.1}]},
    }
    carrier, phase = 2 * np.pi * np.arange(33) / 16, np.linspace(-np.pi, np.pi, 721)[:, None]
    angle = phase + 2.5 * np.sin(carrier)
    found = weights(algorithm="robust", samples_per_period=16, psi_m=2.5)
    phasors = (np.cos(angle) + 0.1 * np.cos(2 * angle)) @ (found.b + 1j * found.a)
    worst = np.abs(np.angle(phasors * np.exp(-1j * phase[:, 0]))).max()

    sheet = sheet_of("recommend", **given)
    assert np.interp(2.5, *line(sheet.panels[0], "Bench")) == pytest.approx(worst, rel=0.02)
    assert "bench uncorrected" in words(sheet)
    (panel,) = sheet_of("error/simulated", psi_m=2.5, **given).panels
    assert np.interp(2.5, *line(panel, "Simulated")) == pytest.approx(worst, rel=0.1)
    assert not lines(panel, "Analytic")
