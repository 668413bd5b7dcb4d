"""`algorithm=ml` through `demodulate` and the stream."""

from dataclasses import replace

import numpy as np
import pytest

from harmophase import StreamDemodulator, demodulate
from tests.simulator import PLAIN, rms_error
from tests.true_bench import ALL_FAULTS, delay, error, fast_tone, rms, stated


def test_a_stream_equals_one_call_and_both_the_true_phase():
    phase = fast_tone(PLAIN, 10, 100)
    samples, options = ALL_FAULTS.record(phase, 400), stated(ALL_FAULTS)
    whole, stream = demodulate(samples, **options), StreamDemodulator(**options)
    pieces = [*map(stream.push, np.array_split(samples, 23)), stream.finish()]
    assert np.concatenate([each.phase for each in pieces]) == pytest.approx(whole.phase, abs=1e-6)
    assert rms(error(whole.index - delay(ALL_FAULTS), whole.phase, phase)) < 1.4 * PLAIN.noise_limit


def test_decimated_blocks_of_a_faint_signal_continue_each_other():
    hardware = replace(PLAIN, period=16, psi_m=2, noise=1.5)
    samples, options = hardware.record(hardware.tone(8, 600), 2500), stated(hardware) | {"decimate": 20}
    first = demodulate(samples[:22_000], **options)
    rest = demodulate(
        samples[first.next_index :], start_index=first.next_index, previous_phase=first.last_phase, **options
    )
    assert np.concatenate([first.phase, rest.phase]) == pytest.approx(
        demodulate(samples, **options).phase, abs=1e-6
    )


@pytest.mark.parametrize("mode", ["once", "track"])
def test_a_calibration_hands_its_bench_to_ml(mode):
    result = demodulate(ALL_FAULTS.record(None, 600), calibrate=mode, psi_m=2.6, samples_per_period=32.37)
    assert result.algorithm == "ml"
    assert rms_error(result, PLAIN.tone()) < 1.5 * PLAIN.noise_limit
