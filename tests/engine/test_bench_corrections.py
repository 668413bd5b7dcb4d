"""Linear algorithms correct what is linear in a bench. The samples come from the independent simulator."""

from dataclasses import replace

import numpy as np
import pytest

from harmophase import demodulate, weights
from harmophase.algorithms import choose_scheme
from harmophase.model import Bench, DetectorResponse, Harmonic
from tests.benches import ALL_LINEAR, LINEAR_FAULTS, described
from tests.simulator import Hardware

QUIET = {"noise": 0.0, "period": 24}


def errors(hardware, name, phase, *, corrected=True, order=None):
    """Each window's error, from weights applied by hand."""
    bench, theta, delay = described(hardware)
    scheme = choose_scheme(name, samples_per_period=hardware.period, order=order)
    algorithm = scheme.design(hardware.psi_m, theta, bench=bench if corrected else Bench())
    samples = hardware.record(phase, periods=150)
    windows = np.lib.stride_tricks.sliding_window_view(samples, scheme.length)[:: hardware.period]
    instants = scheme.centre + hardware.period * np.arange(len(windows)) - delay
    return np.angle(windows @ (algorithm.b + 1j * algorithm.a) * np.exp(-1j * phase(instants)))


@pytest.mark.parametrize("name", ["ols", "compensated", "pgc", "robust"])
@pytest.mark.parametrize("fault", LINEAR_FAULTS)
def test_a_still_phase_comes_out_right(name, fault):
    hardware = replace(LINEAR_FAULTS[fault], **QUIET)
    for phi0 in (0.4, 2.0):
        error = errors(hardware, name, lambda index, phi0=phi0: phi0 + 0 * index)
        assert np.abs(error).max() < 3e-5


@pytest.mark.parametrize("fault", LINEAR_FAULTS)
def test_a_moving_phase_comes_out_as_on_an_ideal_bench(fault):
    hardware = replace(LINEAR_FAULTS[fault], **QUIET)
    phase = hardware.tone(3, 150)
    assert np.abs(errors(hardware, "compensated", phase)).max() < 1e-4
    assert np.abs(errors(hardware, "compensated", phase, corrected=False)).max() > 5e-3
    assert np.abs(errors(hardware, "compensated", phase, order=4)).max() < 2e-5


@pytest.mark.parametrize("name", ["ols4", "4+1"])
def test_the_four_point_algorithms_are_corrected_too(name):
    hardware = Hardware(4, 1.9, 0.0, noise=0.0, drive={2: (0.05, 0.7)}, light={1: (0.1, 1.0)})
    assert np.abs(errors(hardware, name, lambda index: 0.7 + 0 * index)).max() < 1e-12


@pytest.mark.parametrize(
    "bench",
    [
        Bench(crosstalk=[Harmonic(1, 0.05)], visibility=0.5),
        Bench(light=[Harmonic(1, 3e-5)], response=DetectorResponse(ac_coupling=0.01)),
    ],
)
def test_a_correction_costs_no_noise_that_it_need_not(bench):
    scheme = choose_scheme("compensated", samples_per_period=32)
    assert (
        scheme.design(1.5, bench=bench).noise
        < 1.1 * scheme.design(1.5, bench=Bench(response=bench.response)).noise
    )


def test_crosstalk_is_rejected_where_the_offset_was_taken_out():
    hardware = Hardware(offset=0.01, crosstalk={1: (0.05, 0.4)}, **QUIET)
    drifted = errors(replace(hardware, dark=0.3), "compensated", lambda index: 1 + 0 * index)
    assert np.abs(drifted).max() < 1e-4


def test_weights_designed_in_a_batch_equal_those_designed_alone():
    bench = described(ALL_LINEAR)[0]
    scheme = choose_scheme("robust", samples_per_period=24.3)
    psi_m, lag = np.array([[2.5], [3.1]]), np.array([-0.3, 0.0, 0.4])
    batch = scheme.design(psi_m, 0.2, bench=bench, lag=lag, theta_rate=1e-5).weights
    alone = scheme.design(3.1, 0.2, bench=bench, lag=0.4, theta_rate=1e-5).weights
    np.testing.assert_allclose(batch[1, 2], alone, atol=1e-10)


@pytest.mark.parametrize(("algorithm", "swing"), [("compensated", 3), ("robust", 3), ("pgc", 0.3)])
def test_demodulation_applies_the_corrections_at_a_fractional_period(algorithm, swing):
    """pgc is corrected for a still phase only, so it gets a slower one."""
    hardware = replace(ALL_LINEAR, noise=0.0, dark=0.4)
    (bench, theta, delay), phase = described(hardware), hardware.tone(swing, 400)
    stated = {
        "psi_m": hardware.psi_m,
        "theta": theta,
        "samples_per_period": hardware.period,
        "dark_offset": 0.4,
    }
    result = demodulate(hardware.record(phase, 200), algorithm=algorithm, bench=bench, **stated)
    np.testing.assert_allclose(result.phase, phase(result.index - delay), atol=3e-5)


def test_weights_for_a_bench_give_the_same_phase_when_sent_back():
    hardware = replace(ALL_LINEAR, period=24, dark=0.4)
    (bench, theta, _), samples = described(hardware), hardware.record(periods=100)
    stated = {"psi_m": hardware.psi_m, "theta": theta, "samples_per_period": 24, "bench": bench}
    own, built_in = (
        demodulate(samples, algorithm=each, dark_offset=0.4, **stated).phase
        for each in (weights(algorithm="robust", **stated).coefficients, "robust")
    )
    np.testing.assert_allclose(own, built_in, atol=1e-10)
