"""A coarse converter piles samples up at a fringe's crest, which is no clipping."""

import numpy as np
import pytest

from harmophase import demodulate
from tests.signals import codes


def coarse(seed, gain=1.0):
    rng = np.random.default_rng(seed)
    period, psi_m = rng.choice([4, 8, 20, 32.37, rng.uniform(8, 60)]), rng.uniform(1, 2.9)
    amplitude, noise = gain * rng.uniform(20, 120), rng.choice([0, 0.1, 0.3, 0.6, 1.5])
    carrier = 2 * np.pi * np.arange(int(period * rng.integers(100, 1500))) / period
    phase = rng.uniform(0, 6) + rng.choice([0, 0.3, 3, 3]) * np.sin(carrier / rng.uniform(50, 400))
    light = amplitude * np.cos(phase + psi_m * np.sin(carrier)) + noise * rng.standard_normal(len(phase))
    return np.rint(128 + light).clip(0, 255), {"psi_m": psi_m, "samples_per_period": period}


@pytest.mark.parametrize("volts_a_code", [1, 0.04])
def test_unclipped_8_bit_records_are_not_called_clipped(volts_a_code):
    records = {seed: coarse(seed) for seed in range(140, 200)}
    warned = [
        seed
        for seed, (samples, options) in records.items()
        if "clipping" in codes(demodulate(samples * volts_a_code - 3, **options))
    ]
    assert warned == []


def test_a_clipped_8_bit_record_in_volts_is():
    samples, options = coarse(153, gain=1.4)
    assert "clipping" in codes(demodulate(samples * 0.04 - 3, **options))


@pytest.mark.parametrize("amplitude", [30, 60, 100])
def test_a_sample_that_lingers_on_a_crest_is_not_clipped(amplitude):
    # The phase turns where one of the four samples meets the crest, so most of these have the lowest code.
    index = np.arange(1200)
    phase = 1.1 + 0.3 * np.sin(2 * np.pi * index / 800)
    light = amplitude * np.cos(phase + 1.9 * np.sin(np.pi / 2 * index))
    for offset in 127 + np.arange(25) / 25:
        assert "clipping" not in codes(demodulate(np.rint(offset + light).astype("u1"), psi_m=1.9))
