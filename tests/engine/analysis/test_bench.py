"""The analysis on a faulty bench, against the independent simulator and real demodulation."""

from dataclasses import replace

import numpy as np
import pytest

from harmophase import demodulate, recommend, simulated_error, tolerance
from harmophase.algorithms import choose_scheme
from harmophase.model import Bench, DetectorResponse, Harmonic
from tests.benches import ALL_LINEAR, LINEAR_FAULTS, described
from tests.engine.analysis.reference import HARIHARAN, codes, refused

FRINGE = {2: (0.08, 0.9), 3: (0.02, -2.0)}
EVERYTHING = replace(ALL_LINEAR, fringe=FRINGE, ac_coupling=0.04)
FAULTS = LINEAR_FAULTS | {
    "fringe": replace(LINEAR_FAULTS["drive"], drive={}, fringe=FRINGE),
    "all": EVERYTHING,
}
PERIOD = 20


def setting(hardware):
    bench, theta, _ = described(replace(hardware, period=PERIOD))
    return {"psi_m": hardware.psi_m, "theta": theta, "samples_per_period": PERIOD}, bench


def demodulated_errors(hardware, phase, *, corrected=False, periods=300, **wrong):
    """The true phase and the error of each window, for hardware that differs from what is assumed."""
    hardware = replace(hardware, period=PERIOD, noise=wrong.get("noise", 0.0))
    (assumed, bench), delay = setting(hardware), described(hardware)[2]
    psi_m, theta = (
        hardware.psi_m * (1 + wrong.get("delta_psi", 0)),
        hardware.theta + wrong.get("delta_theta", 0),
    )
    samples = replace(hardware, psi_m=psi_m, theta=theta).record(phase, periods)
    if corrected:
        scheme = choose_scheme("compensated", samples_per_period=PERIOD)
        a, b, _ = scheme.design(assumed["psi_m"], assumed["theta"], bench=bench).weights
        windows = np.lib.stride_tricks.sliding_window_view(samples, len(a))[::PERIOD]
        found, index = np.arctan2(windows @ a, windows @ b), PERIOD * (1 + np.arange(len(windows)))
    else:
        result = demodulate(samples, **assumed)
        found, index = result.phase, result.index
    return phase(index - delay), np.angle(np.exp(1j * (found - phase(index - delay))))


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_error_is_that_of_demodulating_the_hardware(fault, corrected):
    wrong, rate = {"delta_psi": 0.02, "delta_theta": -0.03}, 0.017
    phases, errors = demodulated_errors(
        FAULTS[fault], lambda index: rate * index, corrected=corrected, **wrong
    )
    assumed, bench = setting(FAULTS[fault])
    asked = assumed | wrong | {"bench": bench, "correct_bench": corrected, "phase_rate": rate}
    # The simulator's circular transform rings by 2e-7 at the record's ends.
    np.testing.assert_allclose(simulated_error(**asked, phi0=phases).error, errors, atol=1e-6)
    densely = simulated_error(**asked, phi0=np.linspace(0, 2 * np.pi, 5000)).error
    assert simulated_error(**asked).error == pytest.approx(np.abs(densely).max(), rel=3e-4)


@pytest.mark.parametrize("fault", ["low-pass", "all, DC-coupled"])
def test_an_acceleration_is_followed_through_the_filter(fault):
    acceleration = 2e-4
    phases, errors = demodulated_errors(
        FAULTS[fault], lambda index: 1 + acceleration / 2 * (index - 200.0) ** 2, periods=20
    )
    assumed, bench = setting(FAULTS[fault])
    rate = acceleration * (PERIOD * 12 - described(replace(FAULTS[fault], period=PERIOD))[2] - 200)
    asked = assumed | {"bench": bench, "phi0": phases[11], "phase_rate": rate}
    assert simulated_error(**asked, phase_acceleration=acceleration).error == pytest.approx(
        errors[11], abs=1e-7
    )
    assert simulated_error(**asked).error != pytest.approx(errors[11], abs=1e-5)


def test_noise_counts_the_fringe_that_a_filter_takes_away():
    hardware = replace(FAULTS["low-pass"], poles=(-1.5,))

    def errors(noise):
        return demodulated_errors(hardware, lambda index: 3e-3 * index, periods=3000, noise=noise)[1]

    assumed, bench = setting(hardware)
    stated = simulated_error(**assumed, bench=bench, noise=1e-3).noise_rms
    assert stated == pytest.approx(np.std(errors(1e-3) - errors(0.0)), rel=0.05)
    assert stated > 1.2 * simulated_error(**assumed, noise=1e-3).noise_rms


def test_a_bench_without_faults_changes_nothing():
    asked = {"psi_m": [1.0, 2.0], "delta_psi": 0.05, "delta_theta": 0.1, "phase_rate": 0.01}
    faint = Bench(fringe=[Harmonic(2, 1e-14)], response=DetectorResponse([1e-14]))
    np.testing.assert_allclose(
        simulated_error(**asked, bench=faint).error, simulated_error(**asked).error, rtol=1e-4
    )
    np.testing.assert_array_equal(simulated_error(**asked, bench={}).error, simulated_error(**asked).error)


def test_a_bench_that_drowns_the_fringe_loses_the_phase():
    result = simulated_error(psi_m=1.5, bench=Bench(crosstalk=[Harmonic(1, 3.0)]))
    assert (result.error, codes(result)) == (np.pi, ["phase_lost"])


@pytest.mark.parametrize("corrected", [False, True])
def test_a_tolerance_uses_up_what_the_bench_leaves(corrected):
    assumed, bench = setting(EVERYTHING)
    asked = assumed | {"bench": bench, "correct_bench": corrected}
    floor = float(simulated_error(**asked).error)
    room = tolerance(**asked, max_error=floor + 0.02)
    for name in ("delta_psi", "delta_theta"):
        sizes = float(getattr(room, name)) * np.linspace(-1, 1, 21)
        assert simulated_error(**asked, **{name: sizes}).error.max() == pytest.approx(floor + 0.02, rel=1e-5)
    none = tolerance(**asked, max_error=0.9 * floor)
    assert (none.delta_psi, none.delta_theta, codes(none)) == (0, 0, ["max_error_unreachable"])


def test_the_recommended_psi_m_is_the_best_on_the_hardware():
    hardware = FAULTS["fringe"]
    assumed, bench = setting(hardware)
    advice = recommend(
        samples_per_period=PERIOD, theta=assumed["theta"], bench=bench, max_error=0.2, noise=1e-3
    )

    def worst(psi_m):
        return np.abs(
            demodulated_errors(replace(hardware, psi_m=psi_m), lambda index: 1.3e-3 * index)[1]
        ).max()

    assert worst(advice.best_psi_m) == pytest.approx(advice.best_error, abs=1.5e-3)
    assert worst(advice.best_psi_m) < min(worst(psi_m) for psi_m in (1.5, 2.0, 2.63, 3.3)) + 1e-3
    assert np.interp(2.63, advice.budget.psi_m, advice.budget.bench) == pytest.approx(worst(2.63), rel=0.02)


def test_the_factor_rule_narrows_its_range_for_a_bench_but_keeps_one():
    asked = {"samples_per_period": PERIOD, "bench": Bench(crosstalk=[Harmonic(1, 0.05)])}
    (plain,), faulty = recommend(samples_per_period=PERIOD).ranges, recommend(**asked, factor=2)
    assert plain[0] <= faulty.ranges[0][0] < faulty.ranges[-1][1] <= plain[1]
    assert faulty.ranges != (plain,)
    assert np.nanmax(recommend(**asked, correct_bench=True).budget.bench) < 1e-9


def test_ml_is_analysed_through_its_stand_in_and_says_so():
    assumed, bench = setting(replace(ALL_LINEAR, fringe=FRINGE))
    result = simulated_error(**assumed, algorithm="ml", bench=bench)
    assert (result.algorithm, codes(result)) == ("compensated", ["ml_stand_in"])
    assert result.error < 1e-9


def test_refusals():
    with refused("conflicting_parameters", "bench"):
        simulated_error(algorithm=HARIHARAN, bench=Bench(drive=[Harmonic(2, 0.1)]))
    with refused("too_much_work", "bench"):
        simulated_error(psi_m=5000, bench=Bench(response=DetectorResponse([0.1])))
    with refused("invalid_parameter", "bench"):
        recommend(bench={"driev": []})
