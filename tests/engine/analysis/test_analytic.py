import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import jv, jvp

from harmophase.algorithms import Coefficients, Guards
from harmophase.analysis import analytic_error, simulated_error
from tests.engine.analysis.reference import (
    GENERAL,
    HARIHARAN,
    PAPER,
    PHASES,
    QUARTER_STEPS,
    SETTINGS,
    brute_force,
    brute_worst,
    codes,
    equation_12,
    equation_15,
    equation_16,
    equation_17,
    refused,
)

PSI_M = np.array([0.05, 0.3, 1.0, np.pi / 2, 2.331, 3.0, 3.09, 3.2, 3.67, 4.5, 6.2, 7.0, 20.0])
PHI0 = np.linspace(-3, 3, 11)[:, None] + 0.1
SIZES = [1e-9, 0.01, -0.3]


@pytest.mark.parametrize("delta", SIZES)
@pytest.mark.parametrize(
    ("algorithm", "source", "closed_form", "worst_case"),
    [
        ("ols4", "delta_psi", equation_12, 0),
        ("4+1", "delta_psi", equation_12, 0),
        ("ols4", "delta_theta", equation_15, 1),
        ("4+1", "delta_theta", equation_16, 2),
    ],
)
def test_closed_forms(algorithm, source, closed_form, worst_case, delta):
    given = {"psi_m": PSI_M, "algorithm": algorithm, source: delta}
    np.testing.assert_allclose(
        analytic_error(**given, phi0=PHI0).error, closed_form(PSI_M, PHI0, delta), 1e-6
    )
    np.testing.assert_allclose(analytic_error(**given).error, equation_17(PSI_M, delta)[worst_case], 1e-6)


def test_worst_case_of_the_sum_is_below_the_sum_of_the_worst_cases():
    result = analytic_error(psi_m=2, delta_psi=0.01, delta_theta=0.02)
    together = np.abs(equation_12(2, PHASES, 0.01) + equation_16(2, PHASES, 0.02)).max()
    assert result.error == pytest.approx(together, rel=1e-6)
    assert result.terms.amplitude == pytest.approx(equation_17(2, 0.01)[0])
    assert result.terms.start_phase == pytest.approx(equation_17(2, 0.02)[2])
    assert result.error < 0.9 * (result.terms.amplitude + result.terms.start_phase)


def test_minima_of_the_worst_cases_and_the_uncut_range():
    def worst(psi_m, **given):
        return float(analytic_error(psi_m=psi_m, guards=Guards(guard_band=1e-4), **given).error)

    assert worst(1e-3, delta_psi=0.01) == pytest.approx(0.01 / 2, rel=1e-6)
    assert worst(1e-3, delta_theta=0.01, algorithm="ols4") == pytest.approx(3 * 0.01**2 / 4, rel=1e-6)
    least = minimize_scalar(lambda psi_m: worst(psi_m, delta_theta=1), bracket=(1, 2, 3))
    assert least.x == pytest.approx(2.33112, abs=1e-5)
    assert least.fun == pytest.approx(0.690025, abs=1e-6)
    high = brentq(lambda psi_m: worst(psi_m, delta_theta=1) - 2 * least.fun, 3.3, 5)
    assert high == pytest.approx(4.17440, abs=1e-5)


@pytest.mark.parametrize(
    ("psi_m", "exact", "series", "valid"),
    [(2.331, 0.0722, 0.0690, True), (3.0, 0.1069, 0.0754, False), (3.1, 0.2050, 0.0775, False)],
)
def test_the_series_of_4_plus_1_misses_the_singularity_at_pi_and_says_so(psi_m, exact, series, valid):
    given = {"psi_m": psi_m, "delta_theta": 0.1, "guards": Guards(guard_band=0.04)}
    result = analytic_error(**given)
    assert result.error == pytest.approx(series, abs=5e-5)
    assert simulated_error(**given).error == pytest.approx(exact, abs=5e-5)
    assert result.valid == valid
    assert ("series_inaccurate" in codes(result)) != valid


def test_valid_marks_a_tenth_of_the_exact_worst_case():
    phases = np.linspace(0, 3, 40)
    result = analytic_error(psi_m=2.7, phi0=phases, delta_theta=0.1)
    miss = np.abs(result.error - brute_force(2.7, phases, algorithm="4+1", delta_theta=0.1))
    expected = miss <= 0.1 * brute_worst(2.7, algorithm="4+1", delta_theta=0.1)
    assert 0 < expected.sum() < len(phases)
    np.testing.assert_array_equal(result.valid, expected)


@pytest.mark.parametrize(("algorithm", "exact"), [("ols4", 8.02e-3), ("4+1", 2.76e-7)])
def test_moving_phase(algorithm, exact):
    given = {"psi_m": 2, "phase_rate": 0.01, "algorithm": algorithm}
    assert simulated_error(**given).error == pytest.approx(exact, rel=2e-3)
    result = analytic_error(**given)
    assert result.error == result.terms.motion == pytest.approx(exact, rel=0.01)
    assert result.valid


def test_acceleration_costs_4_plus_1_half_of_it():
    result = analytic_error(psi_m=PSI_M, phase_acceleration=1e-4)
    assert result.error[2:6] == pytest.approx(0.5e-4, rel=1e-6)
    assert simulated_error(psi_m=2, phase_acceleration=1e-4).error == pytest.approx(0.5e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        ("ols4", [5.870, 1.649, 0.866, 0.751, 0.807, 1.536]),
        ("4+1", [6.152, 1.740, 0.927, 0.813, 0.887, 1.712]),
    ],
)
def test_noise_table(algorithm, expected):
    given = {"psi_m": [0.5, 1.0, np.pi / 2, 1.9, 2.331, 2.8], "algorithm": algorithm, "noise": 1e-3}
    assert analytic_error(**given).noise_rms / 1e-3 == pytest.approx(expected, abs=5e-4)
    assert simulated_error(**given, trials=50_000).noise_rms / 1e-3 == pytest.approx(expected, rel=0.015)


def test_noise_of_ols4_in_closed_form():
    expected = np.sqrt(1 / (4 * np.sin(PSI_M) ** 2) + 1 / (2 * (1 - np.cos(PSI_M)) ** 2))
    assert analytic_error(psi_m=PSI_M, algorithm="ols4", noise=1e-5).noise_rms == pytest.approx(
        1e-5 * expected
    )


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize(
    "disturbance",
    [
        {"delta_psi": 1e-4},
        {"delta_theta": -1e-3},
        {"phase_rate": 1e-3},
        {"phase_acceleration": 1e-5},
        {"phase_rate": 1e-3, "phase_acceleration": -1e-6},
    ],
)
def test_the_series_follows_the_samples_for_every_algorithm(setting, disturbance):
    exact = brute_force(1.9, **setting, **disturbance)
    result = analytic_error(psi_m=1.9, phi0=PHASES, **setting, **disturbance)
    np.testing.assert_allclose(result.error, exact, atol=0.08 * np.abs(exact).max() + 1e-14)
    assert result.valid.all()


def test_pgc_has_the_amplitude_error_of_the_bessel_ratio():
    psi_m = np.array([1.0, 2.63, 3.3])
    expected = 0.01 * psi_m / 2 * np.abs(jvp(1, psi_m) / jv(1, psi_m) - jvp(2, psi_m) / jv(2, psi_m))
    result = analytic_error(psi_m=psi_m, algorithm="pgc", samples_per_period=32, delta_psi=0.01)
    assert result.error == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("theta", [0, 1e-9, 1e-5, 1e-3])
def test_a_merely_tiny_first_order_does_not_hide_the_second(theta):
    given = {"algorithm": "ols", "theta": theta, "delta_theta": 0.05}
    result = analytic_error(psi_m=2, **given)
    assert result.error == pytest.approx(brute_worst(2, **given), rel=0.02)
    assert result.valid


@pytest.mark.parametrize("order", range(9))
def test_the_series_reaches_the_first_order_that_compensated_leaves(order):
    given = {"psi_m": 2.2, "samples_per_period": 8, "order": order, "phase_rate": 0.04}
    assert analytic_error(**given).error == pytest.approx(simulated_error(**given).error, rel=0.1)


@pytest.mark.parametrize("setting", [*SETTINGS, {"algorithm": HARIHARAN}, {"samples_per_period": 6.3}])
def test_no_disturbance_gives_no_error(setting):
    result = analytic_error(psi_m=1.9, **setting)
    assert (result.error, result.noise_rms, result.valid, result.warnings) == (0, 0, True, ())
    assert result.error.shape == result.valid.shape == result.terms.motion.shape == ()


def test_own_shifts_give_the_known_second_order_of_the_five_step_algorithm():
    step_error = 0.02 * np.pi / 2
    result = analytic_error(algorithm=HARIHARAN, phi0=PHI0, delta_psi=0.02)
    np.testing.assert_allclose(result.error, step_error**2 / 4 * np.sin(2 * PHI0), 1e-6)
    assert result.algorithm == "custom"
    with refused("conflicting_parameters", "delta_theta"):
        analytic_error(algorithm=HARIHARAN, delta_theta=0.1)


def test_own_shifts_with_a_first_order():
    three_step = Coefficients(a=[1, 0, -1], b=[-1, 2, -1], shifts=QUARTER_STEPS[1:4])
    assert analytic_error(algorithm=three_step, delta_psi=0.02).error == pytest.approx(0.02 * np.pi / 4)


def test_own_harmonic_coefficients_hold_for_one_amplitude_and_may_be_rounded():
    rounded = Coefficients(a=[0, -1.557, 0, 1.557], b=[1, -1, 1, -1])
    result = analytic_error(psi_m=2, algorithm=rounded, delta_theta=[0, 0.05])
    assert result.error == pytest.approx([0, equation_17(2, 0.05)[1]], rel=2e-3)
    assert codes(result) == ["rounded_coefficients"]
    with refused("missing_parameter", "psi_m"):
        analytic_error(psi_m=[2, 2.1], algorithm=rounded)


@pytest.mark.parametrize("setting", [{"algorithm": PAPER[0]}, GENERAL[0]])
def test_noise_at_a_phase_agrees_with_monte_carlo(setting):
    given = {"psi_m": 1.0, "phi0": [0, 0.7, 1.5, 2.4], "noise": 1e-3, **setting}
    formula = analytic_error(**given).noise_rms
    assert formula.max() > 1.5 * formula.min()
    assert simulated_error(**given, trials=40_000).noise_rms == pytest.approx(formula, rel=0.015)


def test_strong_noise_is_beyond_the_formula():
    assert codes(analytic_error(psi_m=2, noise=0.6)) == ["noise_formula_inaccurate"]
    assert codes(analytic_error(psi_m=2, noise=0.2)) == []
