from itertools import product

import numpy as np
import pytest

from harmophase.algorithms import Guards
from harmophase.analysis import analytic_error, recommend, simulated_error
from tests.engine.analysis.reference import HARIHARAN, SETTINGS, brute_worst, equation_17, refused

EXPECTED = {"delta_psi": 0.01, "delta_theta": 0.02, "phase_rate": 1e-3, "noise": 2e-3}


def within(psi_m, ranges):
    return np.array([any(low <= each <= high for low, high in ranges) for each in np.atleast_1d(psi_m)])


@pytest.mark.parametrize(
    ("algorithm", "start_phase", "together"),
    [("ols4", (0.05, 2.24978), (0.05, 1.89549)), ("4+1", (0.76058, 3.0), (0.76058, 1.89549))],
)
def test_the_factor_of_two_ranges(algorithm, start_phase, together):
    result = recommend(algorithm=algorithm)
    assert result.by_source.amplitude == ((0.05, 1.89549),)
    assert result.by_source.start_phase == (start_phase,)
    assert result.ranges == (together,)
    assert within(result.best_psi_m, result.ranges)
    assert any("cut at 3.0" in note for note in result.notes) == (algorithm == "4+1")


@pytest.mark.parametrize("factor", [1.2, 1.5, 3])
def test_other_factors_are_computed(factor):
    ols4, four_plus_one = (recommend(algorithm=name, factor=factor).by_source for name in ("ols4", "4+1"))
    assert equation_17(ols4.amplitude[0][1], 1)[0] == pytest.approx(factor / 2, rel=1e-4)
    assert equation_17(ols4.start_phase[0][1], 1)[1] == pytest.approx(factor * 3 / 4, rel=1e-4)
    assert equation_17(four_plus_one.start_phase[0][0], 1)[2] == pytest.approx(factor * 0.690025, rel=1e-4)


def test_beyond_pi_ols4_has_a_second_start_phase_range_round_a_zero_of_the_series():
    first, second = recommend(algorithm="ols4", psi_m_max=6).by_source.start_phase
    assert first == (0.05, 2.24978)
    assert equation_17(np.array(second), 1)[1] == pytest.approx(1.5, rel=1e-3)
    assert equation_17(3.6732, 1)[1] < 1e-3


def test_stated_noise_gives_the_range_a_lower_end():
    ((low, high),) = recommend(algorithm="ols4", noise=1e-3).ranges
    noise = analytic_error(psi_m=[low, *np.linspace(1.8, 2.3, 200)], algorithm="ols4", noise=1e-3).noise_rms
    assert noise[0] == pytest.approx(2 * noise[1:].min(), rel=1e-4)
    assert high == 1.89549


def test_an_empty_result_names_a_factor_that_works():
    result = recommend(factor=1.1)
    assert (result.ranges, result.best_psi_m, result.best_error) == ((), None, None)
    needed = float(result.notes[0].split("A factor of ")[1].split()[0])
    assert recommend(factor=needed).ranges
    assert not recommend(factor=needed - 0.011).ranges


@pytest.mark.parametrize("algorithm", ["ols", "compensated", "pgc"])
@pytest.mark.parametrize(("period", "theta"), [(3, 0), (4, 0), (5, 0), (6.5, 0.4), (20, 0.4)])
def test_every_algorithm_gets_a_wide_and_quiet_range(algorithm, period, theta):
    setting = {"algorithm": algorithm, "samples_per_period": period, "theta": theta}
    result = recommend(**setting)
    low, high = result.ranges[0]
    assert 0.9 < low < high - 0.25
    at_best = analytic_error(psi_m=result.best_psi_m, delta_psi=0.01, noise=1e-3, **setting)
    assert at_best.error < 0.0125
    assert at_best.noise_rms < 2.5e-3 * np.sqrt(2 / period)


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_budget_bounds_the_exact_error_and_is_met_at_the_ends(setting):
    def total(psi_m):
        exact = max(
            brute_worst(psi_m, **setting, delta_psi=0.01 * i, delta_theta=0.02 * j, phase_rate=1e-3 * k)
            for i, j, k in product([-1, 0.3, 1], [-1, 0.3, 1], [-1, 1])
        )
        return exact + 2 * analytic_error(psi_m=psi_m, noise=2e-3, **setting).noise_rms

    max_error = 1.2 * min(total(1.5), total(2.0))
    result = recommend(max_error=max_error, **setting, **EXPECTED)
    low, high = result.ranges[0]
    assert total(low) == pytest.approx(max_error, rel=2e-4)
    assert max(total(low), total(high), total((low + high) / 2)) <= max_error < total(low - 1e-3)
    assert result.best_error == pytest.approx(total(result.best_psi_m), rel=1e-5)
    assert result.best_error == pytest.approx(np.nanmin(result.budget.total))
    assert result.best_error < total(result.best_psi_m - 0.01)


def test_budget_curves():
    result = recommend(max_error=0.04, psi_m_max=4, **EXPECTED)
    budget = result.budget
    assert (np.diff(budget.psi_m) > 0).all()
    np.testing.assert_array_equal(np.isnan(budget.total), ~budget.allowed)
    np.testing.assert_array_equal(
        budget.allowed, within(budget.psi_m, [(0.05, np.pi - 0.05), (np.pi + 0.05, 4)])
    )
    np.testing.assert_array_equal(budget.total <= 0.04, within(budget.psi_m, result.ranges))
    for name, key in [("amplitude", "delta_psi"), ("start_phase", "delta_theta"), ("motion", "phase_rate")]:
        either = [simulated_error(psi_m=budget.psi_m, **{key: s * EXPECTED[key]}).error for s in (1, -1)]
        np.testing.assert_allclose(getattr(budget, name), np.maximum(*either), atol=1e-12)
    np.testing.assert_allclose(budget.noise, 2 * analytic_error(psi_m=budget.psi_m, noise=2e-3).noise_rms)
    np.testing.assert_array_equal(budget.noise <= 0.04, within(budget.psi_m, result.by_source.noise))


def test_a_range_narrower_than_the_grid_is_found():
    best = recommend(max_error=1, **EXPECTED)
    ((low, high),) = recommend(max_error=best.best_error * (1 + 1e-6), **EXPECTED).ranges
    assert low < best.best_psi_m < high < low + 0.01


def test_an_impossible_budget_names_the_largest_source():
    result = recommend(max_error=1e-3, delta_psi=1e-4, delta_theta=0.05, noise=1e-4)
    assert (result.ranges, result.best_psi_m) == ((), None)
    assert "Reduce delta_theta" in result.notes[0]
    assert result.by_source.amplitude
    assert not result.by_source.start_phase


def test_ranges_leave_out_what_the_guards_forbid():
    narrow = recommend(algorithm="ols4", max_error=0.1, psi_m_max=4, guards=Guards(guard_band=0.001))
    assert narrow.ranges == ((0.001, 3.14059), (3.1426, 4.0))
    pgc = recommend(algorithm="pgc", samples_per_period=16, max_error=0.1, guards=Guards(max_noise_gain=400))
    first_zero_of_j1 = 3.83171
    assert first_zero_of_j1 - 0.01 < pgc.ranges[0][1] < first_zero_of_j1 < pgc.ranges[1][0]


def test_with_nothing_to_weigh_the_best_amplitude_is_the_quietest():
    psi_m = np.linspace(1.5, 2.5, 2001)
    quietest = psi_m[analytic_error(psi_m=psi_m, noise=1e-3).noise_rms.argmin()]
    assert recommend(max_error=0.1).best_psi_m == pytest.approx(quietest, abs=1e-3)


def test_a_setting_that_is_singular_everywhere_has_no_range():
    result = recommend(theta=np.pi / 4)
    assert (result.ranges, result.best_psi_m) == ((), None)
    assert "theta" in result.notes[0]


def test_own_coefficients_have_no_range():
    with refused("algorithm_mismatch", "algorithm"):
        recommend(algorithm=HARIHARAN)
