"""Refusals and warnings: a calibration is never confident and wrong."""

import numpy as np
import pytest

from harmophase import HarmophaseError, calibrate
from harmophase.likelihood.cells import FULL_BAND
from harmophase.likelihood.equations import Unknowns
from harmophase.likelihood.fit import fit, start
from harmophase.likelihood.stretches import Layout
from harmophase.model import SignalModel
from harmophase.model.parameters import AMPLITUDE, BASIC, OFFSET, PSI, RATE, THETA
from harmophase.search.record import Record
from tests.engine.calibration.signals import FOUR, nominal, rms, signal, still, tone
from tests.signals import codes
from tests.simulator import Hardware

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
    "aliases of a fast phase": (
        signal(6, phase=tone(6, 60, 90), periods=200),
        {"samples_per_period": 6},
        "calibration_ambiguous",
    ),
    "still, repeating every second period": (signal(3.5, phase=still()), nominal(3.5), UNDETERMINED),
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


def test_a_still_phase_that_imitates_half_the_frequency_is_refused():
    """Five samples a period with three distinct values fit exactly at N = 10 too, with another ψm."""
    with pytest.raises(HarmophaseError) as refusal:
        calibrate(signal(5, psi_m=3.0, theta=0, periods=600, phase=still(0), noise=1e-4))
    assert refusal.value.code in ("calibration_ambiguous", UNDETERMINED)


def test_a_blind_fit_to_a_small_motion_at_five_samples_is_never_silent():
    samples = signal(5, psi_m=1.9, theta=np.pi / 2, periods=600, phase=tone(5, 0.1), noise=1e-4)
    assert "calibration_alias" in codes(calibrate(samples, samples_per_period=5))
    found = calibrate(samples, psi_m=2.0, theta=1.5, samples_per_period=5)
    assert (found.psi_m, found.warnings) == (pytest.approx(1.9, abs=2e-3), ())


def test_nominal_values_choose_among_exact_aliases_on_a_faulty_bench():
    samples = Hardware(period=6, crosstalk={1: (0.03, 0.5)}).record(periods=600)
    assert calibrate(samples, psi_m=2.6, theta=0.3, samples_per_period=6).psi_m == pytest.approx(
        2.63, abs=1e-3
    )


def test_stretches_that_were_left_out_get_a_warning():
    samples = signal(20.37, periods=800)
    assert not calibrate(samples, **nominal(20.37)).warnings
    samples[6000:10_000] += np.random.default_rng(1).standard_normal(4000)
    found = calibrate(samples, **nominal(20.37))
    assert codes(found) == {"calibration_partial"}
    assert found.psi_m == pytest.approx(2.1, abs=3e-4)


def test_a_vague_psi_m_gets_a_warning():
    short, long = (
        calibrate(signal(12.7, periods=count, noise=0.25), **nominal(12.7)) for count in (40, 1000)
    )
    assert (codes(short), codes(long)) == ({"calibration_imprecise"}, set())


def fit_of(samples, period, theta):
    """The basic fit with the frequency and the light known."""
    values = np.zeros(len(BASIC))
    values[[PSI, THETA, RATE, AMPLITUDE]] = 2.1, theta, 2 * np.pi / period, 1
    count = len(samples)
    stretches = Record(samples, count).stretches(Layout.of(period, period, count), 0, count, count, 0)
    first = start(stretches, SignalModel(values), np.zeros((len(stretches), len(BASIC))), 0.0, fast=False)
    return fit(stretches, first, Unknowns(FULL_BAND._replace(levels=0.0), (PSI, THETA, OFFSET, AMPLITUDE)))


def variance_in_white_noise(found):
    """Of ψm, if the residual were white."""
    return found.variance * found.pooled.covariance(len(BASIC))[PSI, PSI]


def test_noise_near_the_carrier_enlarges_the_covariance_to_the_true_scatter():
    """Within the signal's narrow band the noise is far denser than its variance would suggest."""
    clean, fits = signal(64, periods=256, noise=0), []
    in_band = np.fft.rfftfreq(len(clean)) < 4.5 / 64
    for seed in range(24):
        white = 0.01 * np.random.default_rng(seed).standard_normal(len(clean))
        fits.append(fit_of(clean + np.fft.irfft(np.fft.rfft(white) * in_band), 64, 0.3))
    scatter = rms([each.model.values[PSI] - 2.1 for each in fits])
    assert np.sqrt(variance_in_white_noise(fits[0])) < scatter / 2
    assert np.sqrt(np.mean([each.covariance[PSI, PSI] for each in fits])) == pytest.approx(scatter, rel=0.35)


@pytest.mark.parametrize(("motion", "shares"), [(0.1, (0.3, 0.8)), (3.0, (0.98, 1.0))])
def test_noise_in_the_fitted_phase_does_not_count_as_information(motion, shares):
    """The signal's own information is that of a fit to the same signal without noise."""

    def fitted(noise):
        samples = signal(4, theta=0.05, periods=4000, phase=tone(4, motion, bias=0.8), noise=noise)
        found = fit_of(samples, 4, 0.05)
        return found, found.residual**2 / variance_in_white_noise(found)

    (_, real), (noisy, apparent) = fitted(1e-6), fitted(0.05)
    assert shares[0] < real / apparent < shares[1] + 0.05
    assert noisy.real_information == pytest.approx(real / apparent, abs=0.15)
