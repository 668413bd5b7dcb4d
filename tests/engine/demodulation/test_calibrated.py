"""Demodulation with a calibration: measured in the call, saved, or tracked along a stream."""

from dataclasses import replace

import numpy as np
import pytest

from harmophase import Coefficients, HarmophaseError, StreamDemodulator, calibrate, demodulate, join
from tests.signals import codes, fringe, tone

PHASE = tone(3, 4000)
SAMPLES = fringe(PHASE, 64_001, 2.5, 16, 0.2, noise=1e-3)


@pytest.fixture(scope="module")
def saved():
    return calibrate(SAMPLES, psi_m=2.4, sample_rate=16e3, modulation_frequency=1e3)


def rms_error(result):
    return np.sqrt(np.nanmean((result.phase - PHASE(result.index)) ** 2))


def test_a_saved_calibration_gives_the_phase_and_the_time_axis(saved):
    result = demodulate(SAMPLES, calibration=saved)
    assert rms_error(result) < 4.2e-4
    assert (result.time[0], result.warnings) == (1e-3, ())


def test_what_a_calibration_overrides_is_said_or_refused(saved):
    assert codes(demodulate(SAMPLES, calibration=saved, psi_m=2.4)) == {"nominal_values_unused"}
    replaced = demodulate(SAMPLES, calibration=saved, algorithm="4+1")
    assert (replaced.algorithm, codes(replaced)) == ("compensated", {"algorithm_replaced"})
    for options in ({"sample_rate": 2e4}, {"algorithm": Coefficients([1, 0, -1], [1, -2, 1])}):
        with pytest.raises(HarmophaseError) as refusal:
            demodulate(SAMPLES, calibration=saved, **options)
        assert refusal.value.code == "conflicting_parameters"
    with pytest.raises(HarmophaseError, match="no common time axis"):
        demodulate([SAMPLES, SAMPLES], calibration=[saved, replace(saved, samples_per_period=17)])


def test_a_record_that_starts_elsewhere_in_the_period_is_noticed_and_recalibrated(saved):
    assert "model_misfit" in codes(demodulate(SAMPLES[1:], calibration=saved))
    result = demodulate(SAMPLES[1:], calibration=saved, calibrate="once")
    assert np.std(result.phase - PHASE(result.index + 1)) < 4.2e-4


def test_blocks_that_calibrate_on_their_own_are_warned():
    result = demodulate(SAMPLES, psi_m=2.4, samples_per_period=16, calibrate="once", previous_phase=0.3)
    assert "block_calibrated_alone" in codes(result)


@pytest.mark.parametrize("algorithm", ["ols", "compensated", "pgc"])
@pytest.mark.parametrize("dark", [0, -2])
def test_intensity_modulation_is_taken_out(algorithm, dark):
    light = 1 + 0.12 * np.sin(2 * np.pi * np.arange(64_000) / 16.3 + 1)
    slow = tone(3, 64_000)
    samples = dark + light * fringe(slow, 64_000, 2.5, 16.3, 0.2)
    result = demodulate(
        samples, samples_per_period=16.3, calibrate="once", algorithm=algorithm, include=["amplitude"]
    )
    np.testing.assert_allclose(result.phase, slow(result.index), atol=1e-3 if algorithm == "ols" else 1e-5)
    np.testing.assert_allclose(result.amplitude, 1, atol=1e-3)


@pytest.mark.parametrize("pieces", [1, 7, 300])
def test_a_tracking_stream_follows_drift_as_one_call_does(pieces):
    index = np.arange(160_000)
    shifts = 2.5 * (1 + 2e-7 * index) * np.sin(2 * np.pi * index / 16 + 0.2 + 2e-11 * index**2)
    samples = 2 + np.cos(PHASE(index) + shifts) + np.random.default_rng(0).normal(0, 1e-3, len(index))
    options = {"psi_m": 2.4, "samples_per_period": 16, "calibrate": "track"}
    stream, whole = StreamDemodulator(**options), demodulate(samples, **options)
    joined = join([*map(stream.push, np.array_split(samples, pieces)), stream.finish()])
    assert rms_error(joined) < 5e-4
    np.testing.assert_allclose(joined.phase, whole.phase, atol=1e-3)
    np.testing.assert_array_equal(joined.drift.index, whole.drift.index)
    assert codes(joined) <= {"leftover_samples"}


def test_a_stream_of_noise_is_refused_before_it_fills_the_memory():
    stream, noise = StreamDemodulator(samples_per_period=8, calibrate="track"), np.random.default_rng(0)
    with pytest.raises(HarmophaseError, match="no modulation") as refusal:
        [stream.push(noise.normal(size=4096)) for _ in range(10)]
    assert refusal.value.code == "no_carrier"


def test_each_channel_starts_from_its_own_saved_calibration(saved):
    both = [SAMPLES, fringe(PHASE, 64_001, 2.5, 16, 3.2, noise=1e-3)]
    result = demodulate(both, calibration=[saved, replace(saved, theta=3.2)], calibrate="once")
    np.testing.assert_allclose(result.phase - PHASE(result.index), 0, atol=3e-3)


def test_a_stream_gives_each_channel_its_own_warning_of_one_code():
    both = np.array([SAMPLES, SAMPLES])
    both[0, 15_000:25_000] = both[0, 35_000:44_000] = both[1, 45_000:55_000] = np.nan
    stream = StreamDemodulator(psi_m=2.4, samples_per_period=16, calibrate="track")
    parts = [*map(stream.push, np.array_split(both, 8, axis=1)), stream.finish()]
    held = {w.channel: w.ranges for w in join(parts).warnings if w.code == "tracking_held"}
    gaps, block = {0: [(15_000, 25_000), (35_000, 44_000)], 1: [(45_000, 55_000)]}, 4096
    assert held.keys() == gaps.keys()
    for channel, ranges in gaps.items():
        # The tracker holds the whole blocks that lie in a gap.
        inside = (np.array(held[channel]) - ranges) * (1, -1)
        assert ((inside >= 0) & (inside < block)).all()
