import numpy as np
import pytest

from harmophase.analysis import analytic_error, simulated_error
from tests.engine.analysis.reference import PHASES, SETTINGS, brute_force, brute_worst, codes, refused

LARGE = {"delta_psi": -0.12, "delta_theta": 0.3, "phase_rate": 0.02, "phase_acceleration": -0.001}


@pytest.mark.parametrize("setting", SETTINGS)
def test_equals_demodulating_the_written_out_samples(setting):
    exact = brute_force(1.9, **setting, **LARGE)
    signed = simulated_error(psi_m=1.9, phi0=PHASES, **setting, **LARGE)
    np.testing.assert_allclose(signed.error, exact, atol=1e-12)
    worst = simulated_error(psi_m=1.9, **setting, **LARGE).error
    assert 0 <= worst - np.abs(exact).max() < 1e-6


@pytest.mark.parametrize("disturbance", [{"delta_psi": 0.2}, {"delta_psi": -1}, {"delta_theta": 3}])
def test_a_lost_phase_is_an_error_of_pi_with_a_warning(disturbance):
    result = simulated_error(psi_m=2.9, **disturbance)
    assert result.error == np.pi
    assert codes(result) == ["phase_lost"]


@pytest.mark.parametrize(("period", "precision"), [(4.25, 1e-5), (5.3719, 0.02), (20.3719, 0.02)])
@pytest.mark.parametrize("algorithm", ["ols", "compensated"])
def test_a_fractional_period_gives_the_worst_window_or_the_first(algorithm, period, precision):
    given = {"algorithm": algorithm, "samples_per_period": period, "delta_theta": 0.02, "phase_rate": 0.002}
    worst = max(brute_worst(1.9, window=window, phi0=PHASES[::4], **given) for window in range(400))
    assert simulated_error(psi_m=1.9, **given).error == pytest.approx(worst, rel=precision)
    first = simulated_error(psi_m=1.9, phi0=0.4, **given)
    assert first.error == pytest.approx(brute_force(1.9, 0.4, **given))
    assert codes(first) == ["first_window_only"]


def test_a_singular_window_between_the_even_lags_is_found():
    given = {"algorithm": "ols", "samples_per_period": 4.3719, "theta": -0.3}
    assert max(brute_worst(1.9, window=window, delta_theta=1e-4, **given) for window in range(400)) > 0.01
    with refused("singular_modulation", "psi_m"):
        simulated_error(psi_m=1.9, **given)


def test_windows_close_to_a_singularity_are_warned_of():
    given = {"psi_m": 2.59, "theta": 0.4585, "delta_psi": 1e-3}
    assert "uneven_windows" in codes(simulated_error(samples_per_period=4.0813, **given))
    assert codes(simulated_error(samples_per_period=10.0813, **given)) == []


def test_noise_is_seeded_and_independent_of_the_rest_of_the_grid():
    alone = simulated_error(psi_m=2, noise=0.01, seed=3).noise_rms
    assert simulated_error(psi_m=np.linspace(1, 2, 50), noise=0.01, seed=3).noise_rms[-1] == pytest.approx(
        alone
    )
    assert simulated_error(psi_m=2, noise=0.01, seed=4).noise_rms != pytest.approx(alone)


def test_noise_is_reported_apart_from_the_systematic_error():
    given = {"psi_m": 2, "phi0": 0.7, "delta_psi": 0.02}
    noisy = simulated_error(**given, noise=1e-4)
    assert noisy.error == simulated_error(**given).error
    assert noisy.noise_rms == pytest.approx(analytic_error(**given, noise=1e-4).noise_rms, rel=0.05)


def test_noise_at_a_fractional_period_agrees_with_the_formula():
    given = {"psi_m": 2, "samples_per_period": 5.37, "noise": 1e-3}
    assert simulated_error(**given).noise_rms == pytest.approx(analytic_error(**given).noise_rms, rel=0.025)


def test_overwhelming_noise_leaves_a_uniform_phase():
    assert simulated_error(psi_m=2, noise=1e3).noise_rms == pytest.approx(np.pi / np.sqrt(3), rel=0.02)
