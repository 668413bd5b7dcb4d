"""Refusals and warnings: a calibration is never confident and wrong."""

import numpy as np
import pytest

from harmophase import HarmophaseError, calibrate
from harmophase.calibration.aliases import aliases
from harmophase.calibration.linearisation import Estimate
from harmophase.model.parameters import BASIC, PSI, RATE, THETA
from tests.engine.calibration.signals import FOUR, nominal, signal, still, tone
from tests.signals import codes

NOISE = np.random.default_rng(0).standard_normal(3000)
UNDETERMINED = "calibration_undetermined"
REFUSED = {
    "empty": ([], {}, "too_short_to_calibrate"),
    "seven periods": (signal(20, periods=7), nominal(20), "too_short_to_calibrate"),
    "constant": (np.full(999, 7, dtype=np.int16), {}, "no_signal"),
    "all missing": (np.full(999, np.nan), {}, "no_signal"),
    "noise": (NOISE, {}, "no_carrier"),
    "random walk": (NOISE.cumsum(), {}, "no_carrier"),
    "modulator off": (signal(20, psi_m=0, periods=2000), nominal(20), "no_carrier"),
    "sine wave": (np.sin(0.31 * np.arange(3000)) + 1e-3 * NOISE, {"samples_per_period": 40.5}, UNDETERMINED),
    "still": (signal(4, theta=0.05, phase=still()), FOUR, UNDETERMINED),
    "still, no noise": (signal(4, theta=0.05, phase=still(), noise=0), FOUR, UNDETERMINED),
    "still, drifting": (
        signal(4, lambda t: 2.1 + 0.1 * t, lambda t: 0.2 * t, periods=2000, phase=still(1.5)),
        FOUR,
        UNDETERMINED,
    ),
    "aliases": (signal(4, theta=0.05), {"samples_per_period": 4}, "calibration_ambiguous"),
    "two channels": (np.ones((2, 999)), {}, "invalid_samples"),
    "nested lists": ([[1.0] * 999] * 2, {}, "invalid_samples"),
    "a number": (3.0, {}, "invalid_samples"),
    "text": (["a"] * 999, {}, "invalid_samples"),
    "bad psi_m": (NOISE, {"psi_m": -1}, "invalid_parameter"),
    "bad algorithm": (NOISE, {"algorithm": "fft"}, "unknown_algorithm"),
    "nothing to fix": (NOISE, {"fixed_period": True}, "missing_parameter"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refuses(name):
    samples, keywords, code = REFUSED[name]
    with pytest.raises(HarmophaseError) as refusal:
        calibrate(samples, **keywords)
    assert refusal.value.code == code


def test_a_few_repeating_values_do_not_pass_for_a_large_psi_m():
    with pytest.raises(HarmophaseError) as refusal:
        calibrate(signal(8, psi_m=0.6, phase=still(0), periods=2000))
    assert refusal.value.code in ("calibration_ambiguous", UNDETERMINED)


def test_skewed_fast_fringes_get_a_warning_and_an_uncertainty_that_covers_the_bias():
    clean = signal(50.008, 1.38, 0.46, phase=tone(50.008, 8.8, 100), depth=0.08, noise=0.05) - 1.5
    found = calibrate(clean + 0.15 * clean**2, model="basic")
    assert codes(found) == {"calibration_misfit"}
    assert found.samples_per_period == pytest.approx(50.008, abs=5e-4)
    assert abs(found.psi_m - 1.38) < 2 * found.uncertainty.psi_m < 0.15


def test_drift_gets_a_warning_and_an_uncertainty_as_large():
    found = calibrate(signal(16, psi_m=lambda t: 2 + 0.1 * t), **nominal(16))
    assert codes(found) == {"calibration_drift"}
    assert "calibrate=track" in found.warnings[0].message
    assert found.uncertainty.psi_m == pytest.approx(0.1 / np.sqrt(12), rel=0.2)


def test_a_clock_that_runs_away_gets_a_warning():
    found = calibrate(signal(16, theta=lambda t: 20 * t**2, periods=3000), **nominal(16))
    assert "calibration_drift" in codes(found)
    assert found.uncertainty.theta > 0.5


@pytest.mark.parametrize("stated", [nominal(20, psi_m=5), nominal(40), nominal(20) | {"theta": 1.2}])
def test_wrong_nominal_values_are_overruled_with_a_warning(stated):
    found = calibrate(signal(20), **stated)
    assert (found.psi_m, found.theta, found.samples_per_period) == pytest.approx((2.1, 0.3, 20), abs=1e-3)
    assert codes(found) == {"far_from_nominal"}


def test_an_alias_as_near_as_the_solution_gets_a_warning():
    found = calibrate(signal(4, psi_m=2.6, theta=0), **nominal(4, psi_m=3.1))
    assert found.psi_m == pytest.approx(2.6, abs=1e-3)
    assert "calibration_alias" in codes(found)


def test_a_still_phase_at_six_samples_assumes_steady_light_and_says_so():
    found = calibrate(signal(6, theta=0.05, phase=still()), **nominal(6))
    assert found.psi_m == pytest.approx(2.1, abs=3e-3)
    assert codes(found) == {"steady_light_assumed"}


@pytest.mark.parametrize("period", [3, 4, 6])
def test_every_alias_gives_the_same_samples(period):
    values = np.zeros(len(BASIC))
    values[[PSI, THETA, RATE]] = 2.1, 0.3, 2 * np.pi / period

    def shifts(estimate):
        return estimate.values[PSI] * np.sin([estimate.carrier_at(index) for index in range(12)])

    true = Estimate(values, origin=15.5)
    others = aliases(true)
    assert len(others) > 20
    for other in others:
        change = np.exp(1j * (shifts(other) - shifts(true)))
        np.testing.assert_allclose(change, change[0], atol=1e-9)
