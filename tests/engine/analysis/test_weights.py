import numpy as np
import pytest

from harmophase import Coefficients, demodulate
from harmophase.analysis import analytic_error, recommend, simulated_error, weights
from tests.benches import ALL_LINEAR, described
from tests.engine.analysis.reference import HARIHARAN, codes, refused
from tests.signals import fringe, tone

SETTING = {"psi_m": 2.7, "theta": 0.3, "samples_per_period": 16}


@pytest.mark.parametrize("algorithm", ["ols4", "4+1", "ols", "compensated", "pgc", "robust"])
def test_sent_back_they_give_the_same_phase(algorithm):
    setting = {"psi_m": 1.9, "theta": 0, "samples_per_period": 4} if "4" in algorithm else SETTING
    samples = fringe(
        tone(3, 900), 3000, setting["psi_m"], setting["samples_per_period"], setting["theta"], noise=0.01
    )
    found, built_in = (
        weights(algorithm=algorithm, **setting),
        demodulate(samples, algorithm=algorithm, **setting),
    )
    own = demodulate(samples, algorithm=found.coefficients, **setting)
    np.testing.assert_allclose(own.phase, built_in.phase, atol=1e-10)
    assert (own.first_index, own.step) == (built_in.first_index, built_in.step) == (found.centre, found.step)
    assert "rounded_coefficients" not in codes(own)
    noise = simulated_error(algorithm=algorithm, **setting, noise=1e-4).noise_rms
    assert found.noise_gain == pytest.approx(noise / 1e-4 * np.sqrt(found.step / 2), rel=0.03)


@pytest.mark.parametrize("bits", [6, 8, 12, 18, 32])
@pytest.mark.parametrize("algorithm", ["compensated", "robust"])
def test_rounding_adds_the_stated_error_at_any_offset(algorithm, bits):
    exact, found = weights(algorithm=algorithm, **SETTING), weights(algorithm=algorithm, **SETTING, bits=bits)
    pair = np.stack([found.a, found.b])
    assert pair.dtype.kind == "i"
    assert 2 ** (bits - 1) - 2 <= np.abs(pair).max() < 2 ** (bits - 1)
    assert np.abs(pair - found.scale * np.stack([exact.a, exact.b])).max() < 1
    assert pair.sum(axis=1).tolist() == [0, 0]
    phases = np.linspace(-3, 3, 500)[:, None]
    windows = 100 + np.cos(phases + 2.7 * np.sin(2 * np.pi * np.arange(len(found.a)) / 16 + 0.3))
    errors = np.arctan2(windows @ found.a, windows @ found.b) - phases[:, 0]
    assert np.abs(errors).max() == pytest.approx(found.rounding_error, rel=0.01, abs=1e-13)
    sent_back = simulated_error(algorithm=found.coefficients, **SETTING)
    assert sent_back.error == pytest.approx(found.rounding_error, rel=0.01, abs=1e-13)


def test_weights_for_a_bench_are_checked_against_that_bench():
    bench = described(ALL_LINEAR)[0]
    own = weights(**SETTING, bench=bench).coefficients
    assert simulated_error(algorithm=own, **SETTING, bench=bench).error < 1e-9
    with refused("invalid_coefficients", "algorithm"):
        simulated_error(algorithm=own, **SETTING)
    for_ideal_bench = weights(**SETTING).coefficients
    assert simulated_error(algorithm=for_ideal_bench, **SETTING, bench=bench).error == pytest.approx(
        simulated_error(**SETTING, bench=bench).error
    )


def test_own_coefficients_can_be_rounded():
    found = weights(algorithm=HARIHARAN, bits=8)
    assert (found.a.tolist(), found.rounding_error) == ([0, 127, 0, -127, 0], pytest.approx(0, abs=1e-12))
    assert simulated_error(algorithm=found.coefficients).error < 1e-12


def test_small_whole_numbers_are_not_taken_for_rounded_ones():
    with refused("invalid_coefficients", "algorithm"):
        weights(psi_m=1.6, algorithm=Coefficients([0, -1, 0, 1], [1, -1, 1, -1]))


def test_doubts_and_refusals():
    assert codes(weights(psi_m=2.7, samples_per_period=16.3)) == ["weights_vary"]
    assert codes(weights(psi_m=3, theta=0.3, samples_per_period=7, algorithm="robust")) == ["robust_marginal"]
    assert codes(weights(**SETTING, bits=3)) == ["coarse_weights"]
    assert codes(weights(**SETTING, bench={"fringe": [{"order": 2, "size": 0.1}]})) == ["fringe_uncorrected"]
    for code, parameter, wrong in [
        ("algorithm_mismatch", "algorithm", {"algorithm": "ml"}),
        ("invalid_parameter", "bits", {"bits": 33}),
        ("invalid_parameter", "psi_m", {"psi_m": [1, 2]}),
        ("missing_parameter", "psi_m", {"psi_m": None}),
        ("singular_modulation", "psi_m", {"psi_m": 1e-3}),
    ]:
        with refused(code, parameter):
            weights(**SETTING | wrong)


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("period", [14, 15, 17.5, 32])
def test_robust_is_out_of_a_miscalibration_s_reach(period, order):
    asked = {"samples_per_period": period, "theta": 0.3, "psi_m": np.linspace(2.6, 4, 5)}
    wrong = {"delta_psi": [[[0.02]], [[-0.02]]], "delta_theta": [[0.02], [-0.02]]}
    assert simulated_error(algorithm="robust", order=order, **asked, **wrong).error.max() < 1e-4
    assert simulated_error(algorithm="ols", **asked, **wrong).error.max() > 1e-2
    for psi_m in asked["psi_m"]:
        assert weights(algorithm="robust", order=order, **asked | {"psi_m": psi_m}).noise_gain < 1.3


@pytest.mark.parametrize("period", [16, 20.37])
def test_robust_demodulates_a_miscalibrated_moving_phase(period):
    phase = tone(3, 200 * period)
    samples = fringe(phase, int(400 * period), 3 * 1.02, period, 0.3 - 0.02)
    errors = {}
    for algorithm in ("robust", "compensated"):
        result = demodulate(samples, psi_m=3, theta=0.3, samples_per_period=period, algorithm=algorithm)
        errors[algorithm] = np.abs(result.phase - phase(result.index)).max()
    assert errors["robust"] < errors["compensated"] / 30


@pytest.mark.parametrize(("psi_m", "theta"), [(3.0, 0.0), (2.0, 0.3), (4.0, 1.0)])
def test_robust_names_the_least_n_that_works(psi_m, theta):
    asked = {"algorithm": "robust", "psi_m": psi_m, "theta": theta}
    with refused("too_few_samples_per_period", "samples_per_period") as caught:
        demodulate(np.ones(100), **asked)
    least = int(caught.value.detail.partition("at least ")[2].split()[0])
    assert weights(**asked, samples_per_period=least).noise_gain < 50
    with refused("too_few_samples_per_period", "samples_per_period"):
        weights(**asked, samples_per_period=least - 1)


def test_robust_has_ranges_where_n_allows():
    assert recommend(algorithm="robust", samples_per_period=16, max_error=1e-4, delta_psi=0.02).ranges
    with refused("too_few_samples_per_period", "samples_per_period"):
        recommend(algorithm="robust")


@pytest.mark.parametrize("order", [0, 2, 5])
@pytest.mark.parametrize("period", [16, 20.37])
def test_the_series_holds_for_robust(period, order):
    asked = {"algorithm": "robust", "order": order, "samples_per_period": period, "psi_m": [2.0, 3.0, 4.0]}
    wrong = {"delta_psi": 0.02, "delta_theta": -0.02, "phase_rate": 1e-3}
    series = analytic_error(**asked, **wrong)
    np.testing.assert_allclose(series.error, simulated_error(**asked, **wrong).error, rtol=0.01)
    np.testing.assert_allclose(
        series.terms.amplitude, simulated_error(**asked, delta_psi=0.02).error, rtol=0.01
    )
    assert series.valid.all()
