import math
from dataclasses import astuple, replace

import numpy as np
import pytest

from harmophase import HarmophaseError, demodulate
from harmophase.calibration import Tracker, calibrate_start, samples_to_start
from harmophase.calibration.blocks import BlockFitter
from tests.engine.calibration.signals import FOUR, TURN, nominal, phase_error, rms, signal, tone
from tests.engine.likelihood.direct import true_modulation
from tests.signals import codes
from tests.simulator import Hardware


def track(samples, start_index=0, **stated):
    start = calibrate_start(samples, start_index=start_index, **stated)
    tracker = Tracker(start, start_index)
    tracker.push(samples)
    tracker.finish()
    return start, tracker


def carrier_error(start, drift, period, theta, length):
    """How far the tracked carrier is from the true one, at each sample."""
    index = np.arange(length)
    tracked = TURN * index / start.samples_per_period + drift.at(index)[1]
    return tracked - (TURN * index / period + theta(index / length))


@pytest.mark.parametrize(("period", "tone_periods"), [(4, 200), (4, 3000), (16.3, 200)])
def test_drift_costs_little(period, tone_periods):
    phase = tone(period, periods=tone_periods)

    def error(psi_m, theta, mode):
        samples = signal(period, psi_m, theta, periods=6000, phase=phase, depth=0.05)
        return rms(phase_error(demodulate(samples, calibrate=mode, **nominal(period)), phase))

    assert error(lambda t: 2 + 0.1 * t, lambda t: 0.2 * t, "track") < 1.5 * error(2, 0, "once")


def test_follows_a_changing_clock_through_many_turns():
    def theta(along):
        return 30 * along**2

    samples = signal(16, theta=theta, periods=8000)
    start, tracker = track(samples, **nominal(16))
    assert rms(carrier_error(start, tracker.drift, 16, theta, len(samples))[5000:-5000]) < 1e-3
    assert 1 / tracker.drift.samples_per_period[-1] == pytest.approx(
        1 / 16 + 60 / TURN / len(samples), rel=1e-4
    )
    assert tracker.warnings == ()


@pytest.mark.parametrize("filler", [np.nan, 1.5])
def test_keeps_the_clock_running_through_a_stretch_that_says_nothing(filler):
    def theta(along):
        return 30 * along

    samples = signal(16, theta=theta, periods=5000)
    samples[30_000:55_000] = filler
    start, tracker = track(samples, **nominal(16))
    drift = tracker.drift
    assert drift.held[(drift.index > 33_000) & (drift.index < 52_000)].all()
    assert not drift.held[(drift.index < 28_000) | (drift.index > 57_000)].any()
    assert np.abs(carrier_error(start, drift, 16, theta, len(samples))).max() < 5e-3
    assert np.abs(drift.psi_m - 2.1).max() < 1e-3
    assert codes(tracker) == {"tracking_held"}


def test_holds_through_a_still_phase_at_four_samples_and_picks_up_again():
    def phase(index):
        return tone(4)(index - np.clip(index - 8000, 0, 8000))

    drift = track(signal(4, lambda t: 2 + 0.03 * t, 0.05, periods=6000, phase=phase), **FOUR)[1].drift
    quiet = (drift.index > 9000) & (drift.index < 15_000)
    assert drift.held[quiet].all()
    assert np.ptp(drift.psi_m[quiet]) == 0
    assert drift.psi_m[-1] == pytest.approx(2.03, abs=1e-3)


def test_finds_the_modulation_again_after_a_leap():
    samples = signal(
        16, lambda t: np.where(t < 0.5, 2, 3.5), lambda t: np.where(t < 0.5, 0, 1.0), periods=3000
    )
    tracker = track(samples, **nominal(16))[1]
    assert (tracker.drift.psi_m[-1], tracker.drift.theta[-1]) == pytest.approx((3.5, 1), abs=1e-3)
    assert "tracking_leap" in codes(tracker)


def test_the_start_widens_past_a_dead_beginning():
    samples = signal(16, periods=3000)
    samples[: 2 * samples_to_start(16)] = 0
    assert calibrate_start(samples, **nominal(16)).psi_m == pytest.approx(2.1, abs=1e-3)


def test_the_start_is_not_smeared_by_later_drift():
    found = calibrate_start(signal(16, psi_m=lambda t: 2 + t, periods=20_000), **nominal(16))
    assert found.psi_m == pytest.approx(2, abs=2e-3)
    assert found.warnings == ()


@pytest.mark.parametrize(("period", "periods"), [(10.3, 2000), (600.5, 300)])
def test_splitting_changes_nothing_and_settled_values_stay(period, periods):
    first = 10**12
    samples = signal(period, psi_m=lambda t: 2 + 0.02 * t, periods=periods)
    start, whole = track(samples, first, samples_per_period=period)
    kept, forgetful = Tracker(start, first), Tracker(start, first)
    for part in np.split(samples, np.sort(np.random.default_rng(0).integers(len(samples), size=60))):
        earlier = forgetful.settled_index
        kept.push(part)
        forgetful.push(part)
        forgetful.forget_before(earlier)
        if (settled := forgetful.settled_index) >= first:
            index = np.linspace(max(earlier, first), settled, 9)
            np.testing.assert_array_equal(forgetful.drift.at(index), whole.drift.at(index))
        assert len(forgetful.drift.index) <= 3
    kept.finish()
    np.testing.assert_array_equal(astuple(kept.drift), astuple(whole.drift))
    assert kept.settled_index == math.inf
    assert np.abs(whole.drift.psi_m - 2 - 0.02 * (whole.drift.index - first) / len(samples)).max() < 1e-3


def test_a_record_too_short_to_track_keeps_the_calibration():
    start = calibrate_start(signal(16), **nominal(16))
    tracker = Tracker(start)
    tracker.push(np.ones(5))
    tracker.finish()
    assert tracker.drift.at(np.array([3.0])) == (start.psi_m, start.theta)
    assert codes(tracker) == {"tracking_held"}
    with pytest.raises(HarmophaseError, match="ended"):
        tracker.push(np.ones(5))


def test_a_block_that_is_partly_dark_is_measured_on_the_rest():
    samples = signal(12, lambda t: 2 + 0.1 * t, periods=10_000)
    samples[50_000:75_000] = 1.5
    drift = track(samples, **nominal(12))[1].drift
    lit = ~drift.held
    assert drift.psi_m[lit] == pytest.approx(2 + 0.1 * drift.index[lit] / len(samples), abs=1e-3)


def test_fading_at_four_samples_is_not_taken_for_drift():
    samples = 1.5 + (signal(4, 2, 0.05, periods=6000) - 1.5) * (0.6 + 0.4 * np.cos(np.arange(24_000) / 2500))
    assert np.abs(track(samples, **FOUR)[1].drift.psi_m - 2).max() < 3e-3


def test_the_quick_fits_do_not_depend_on_the_split():
    samples = signal(16.3, lambda t: 2 + 0.3 * t, lambda t: 3 * t**2, periods=16_000)
    start, whole = track(samples, **nominal(16.3))
    pushed = Tracker(start)
    for part in np.array_split(samples, 37):
        pushed.push(part)
    pushed.finish()
    np.testing.assert_array_equal(astuple(pushed.drift), astuple(whole.drift))
    assert rms(whole.drift.psi_m - 2 - 0.3 * whole.drift.index / len(samples)) < 3e-4


FAULTY = Hardware(
    drive={2: (0.03, 0.7)},
    light={1: (0.15, 1.0), 2: (0.02, 2.2)},
    fringe={2: (0.08, 0.9)},
    crosstalk={1: (0.05, 0.5)},
)


@pytest.mark.parametrize(
    "hardware",
    [FAULTY, replace(FAULTY, poles=(-6.0, -9.0)), replace(FAULTY, poles=(-8.0,), ac_coupling=0.04)],
)
def test_the_quick_fit_finds_the_truth_on_a_faulty_bench_within_its_standard_errors(hardware):
    truth = true_modulation(hardware)
    fitter = BlockFitter(truth)
    span = fitter.layout.span
    blocks = hardware.record(periods=2000)[: 120 * span].reshape(60, 2, span)
    forecast = np.tile([truth.psi_m + 0.05, truth.theta - 0.05, 0, 0], (60, 1))
    offsets = np.array([-span / 2 - 0.5, span / 2 - 0.5])
    fits = fitter.fit(blocks, (2 * np.arange(60.0) + 1) * span, offsets, 2 * span, forecast)
    assert fits.decided.all()
    assert np.median(fits.unexplained) < 1.5 * 2 * hardware.noise**2
    scores = (fits.values - [truth.psi_m, truth.theta, 0, 0]) / np.sqrt(fits.variances)
    assert np.sqrt(np.mean(scores**2, axis=0)) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_samples_may_have_any_size(scale):
    drift = track(scale * signal(16, lambda t: 2 + 0.05 * t, periods=1500), **nominal(16))[1].drift
    assert drift.psi_m[-1] == pytest.approx(2.05, abs=1e-3)


def test_the_quick_fit_follows_a_fast_phase():
    hardware = Hardware()
    truth = true_modulation(hardware)
    span = BlockFitter(truth).layout.span
    blocks = hardware.record(hardware.tone(160, 100), periods=200)[: 24 * span].reshape(24, 1, span)
    forecast = np.tile([truth.psi_m + 0.02, truth.theta - 0.02, 0, 0], (24, 1))
    middles = (np.arange(24) + 0.5) * span - 0.5
    fits = BlockFitter(truth).fit(blocks, middles, np.zeros(1), span, forecast)
    np.testing.assert_allclose(fits.values[:, :2] - [truth.psi_m, truth.theta], 0, atol=1e-3)
