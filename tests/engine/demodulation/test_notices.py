from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from harmophase import ResultWarning, demodulate, join
from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.notices import MAX_RANGES, by_channel, merge_ranges, one_for_each_cause
from tests.signals import codes, fringe, ramp, tone

RESULT = demodulate(fringe(ramp(0), 41, 2), psi_m=2)


@pytest.mark.parametrize("count", [1, 10, 1000])
def test_merged_ranges_are_few_and_cover_what_was_given(count):
    rng = np.random.default_rng(count)
    given = [(first, first + rng.integers(30)) for first in rng.integers(0, 50_000, count)]
    wanted = {index for first, last in given for index in range(first, last + 1)}
    merged = merge_ranges(given)
    covered = [index for first, last in merged for index in range(first, last + 1)]
    assert len(merged) <= MAX_RANGES
    assert covered == sorted(set(covered))
    assert wanted == set(covered) if count <= MAX_RANGES else wanted < set(covered)


def test_join_tells_channels_apart_by_their_field_and_keeps_all_ranges():
    def part(*warnings):
        return replace(RESULT, warnings=warnings)

    joined = join(
        [
            part(ResultWarning("clipping", "Channel 7: text", 0, ((0, 9),))),
            part(ResultWarning("clipping", "a", 0, ((10, 19), (50, 59))), ResultWarning("clipping", "a", 1)),
        ]
    )
    assert [(w.channel, w.ranges) for w in joined.warnings] == [(0, ((0, 19), (50, 59))), (1, None)]


def test_a_misfit_is_said_once_for_each_channel():
    of_fit, of_phase = ResultWarning("calibration_misfit", ""), ResultWarning("model_misfit", "")
    merged = one_for_each_cause(by_channel([[of_phase, of_fit], [of_phase]]))
    assert [(w.code, w.channel) for w in merged] == [("model_misfit", 0), ("model_misfit", 1)]


def test_joined_uncertainty_is_the_rms_over_all_phases():
    short = replace(RESULT, phase=np.array([0, np.nan]), phase_uncertainties=(7.0,))
    long = replace(RESULT, phase=np.zeros(15), phase_uncertainties=(1.0,))
    assert join([short, long]).phase_uncertainty == pytest.approx(2)


def test_the_decimator_is_scipys_kaiser_low_pass():
    values = np.random.default_rng(0).normal(size=1001)
    taps = signal.firwin(161, 0.815 / 5, window=("kaiser", 9.1))
    np.testing.assert_allclose(Decimator(5)(values[None])[0], np.convolve(values, taps, "valid")[::5])


def test_lost_samples_under_a_calibration_are_said_once():
    samples = np.delete(fringe(tone(3, 4000), 40_000, 2.3, 20, noise=1e-3), range(27_003, 27_006))
    result = demodulate(samples, psi_m=2.3, samples_per_period=20, calibrate="once")
    assert codes(result) - {"leftover_samples"} == {"lost_samples"}
