"""When `auto` stands for `ml`, and what a stated bench does."""

from dataclasses import replace

import pytest

from harmophase import calibrate, demodulate
from tests.simulator import PLAIN, rms_error
from tests.true_bench import true_values

SKEWED = replace(PLAIN, fringe={2: (0.1, 0.9)}, drive={2: (0.03, 0.7)})


def test_a_stated_bench_calls_for_ml_unless_an_order_is_true_values():
    samples = SKEWED.record(periods=400)
    result = demodulate(samples, **true_values(SKEWED))
    assert result.algorithm == "ml"
    assert rms_error(result, SKEWED.tone()) < 1.3 * SKEWED.noise_limit
    assert demodulate(samples, order=2, **true_values(SKEWED)).algorithm == "compensated"
    flickering = replace(PLAIN, light={1: (0.1, 1.0)})
    assert demodulate(flickering.record(periods=50), **true_values(flickering)).algorithm == "compensated"


def test_a_linear_algorithm_takes_the_bench_too():
    hardware = replace(PLAIN, drive={2: (0.05, 0.7)}, crosstalk={1: (0.03, 0.5)})
    result = demodulate(hardware.record(periods=400), algorithm="compensated", **true_values(hardware))
    assert rms_error(result, hardware.tone()) < 1.3 * hardware.noise_limit


def test_a_calibration_calls_for_ml_only_with_a_fault_or_a_fast_phase():
    samples = PLAIN.record(periods=200)
    plain = calibrate(samples, psi_m=2.6, samples_per_period=PLAIN.period, model="basic")
    assert demodulate(samples, calibration=plain).algorithm == "compensated"
    assert demodulate(samples, calibration=replace(plain, phase_speed=2.0)).algorithm == "ml"


@pytest.mark.parametrize("mode", ["once", "track"])
def test_a_faulty_bench_needs_nothing_but_calibrate(mode):
    samples, options = SKEWED.record(periods=800), {"calibrate": mode, "samples_per_period": SKEWED.period}
    assert rms_error(demodulate(samples, **options), SKEWED.tone()) < 1.3 * SKEWED.noise_limit
    assert demodulate(samples, model="basic", **options).calibration.bench.is_basic
