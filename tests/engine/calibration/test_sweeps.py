import cmath

import numpy as np
import pytest

from harmophase.calibration import calibrate_start
from harmophase.search.sweeps import fit_sweeps

PERIOD = 600.3


def scan(periods, rate=9.0):
    """A laser's scan through an etalon: the depth and the light grow, and the phase runs."""
    index = np.arange(round(periods * PERIOD))
    carrier, time = 2 * np.pi * index / PERIOD, index / PERIOD
    shift = (45 + 0.2 * time) * (np.sin(carrier + 0.7) + 0.015 * np.sin(2 * (carrier + 0.7) + 1))
    light = (1 + 0.01 * time) * (1 + 0.3 * np.sin(carrier + 1))
    noise = np.random.default_rng(0).normal(0, 0.02, len(index))
    return light * (3 + np.cos(rate * time + shift)) + noise, carrier


@pytest.mark.parametrize("rough", [cmath.rect(41, 0.6), cmath.rect(52, 0.8)])
def test_a_start_that_is_wrong_by_many_radians_leads_to_the_true_shift(rough):
    found = fit_sweeps(*scan(16), PERIOD, rough)
    assert found.shift[:2] == pytest.approx([cmath.rect(46.6, 0.7), cmath.rect(0.015 * 46.6, 2.4)], abs=0.3)
    assert found.growth * PERIOD == pytest.approx(0.2 / 46.6, abs=1e-3)


def test_a_scan_is_calibrated_blind():
    found = calibrate_start(scan(60)[0])
    assert (found.psi_m, found.samples_per_period) == pytest.approx((45, PERIOD), abs=0.3)
