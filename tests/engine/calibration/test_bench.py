"""Calibration of faulty benches, against a simulator that shares no code with the model."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from harmophase import Calibration, HarmophaseError, calibrate, demodulate, spectrum
from tests.signals import codes
from tests.simulator import PLAIN, SINGLE_FAULTS, Hardware, random_hardware, rms_error

PERIODS = 600
SERIES = ("drive", "light", "fringe", "crosstalk")


def nominal(hardware):
    return {"psi_m": 1.03 * hardware.psi_m, "theta": hardware.theta, "samples_per_period": hardware.period}


def calibrated(hardware, **keywords):
    return calibrate(hardware.record(periods=PERIODS), **nominal(hardware), **keywords)


@cache
def single_fault(name):
    hardware = SINGLE_FAULTS[name][1]
    return demodulate(hardware.record(periods=PERIODS), calibrate="once", **nominal(hardware))


def stated_error(hardware):
    """Of `compensated` with the true modulation and no correction."""
    stated = nominal(hardware) | {"psi_m": hardware.psi_m}
    delay = sum(-1 / pole for pole in hardware.poles).real if hardware.poles else 0
    result = demodulate(hardware.record(periods=PERIODS), **stated | {"theta": hardware.theta - delay})
    return rms_error(result, hardware.tone())


@pytest.mark.parametrize("name", SINGLE_FAULTS)
def test_each_fault_is_named_alone_and_removed(name):
    (effect, hardware), result = SINGLE_FAULTS[name], single_fault(name)
    assert [each.name for each in result.calibration.effects] == [effect]
    assert rms_error(result, hardware.tone()) < 1.3 * stated_error(hardware.without_faults())
    assert codes(result) <= {"leftover_samples"}


@pytest.mark.parametrize("name", SINGLE_FAULTS)
def test_an_effects_phase_error_is_what_the_fault_costs_uncorrected(name):
    hardware = SINGLE_FAULTS[name][1]
    predicted = np.hypot(single_fault(name).calibration.effects[0].phase_error, hardware.noise_limit)
    assert predicted == pytest.approx(stated_error(hardware), rel=0.25)


@pytest.mark.parametrize("theta", [0.3, 0.3 + np.pi], ids=["the true branch", "the other branch"])
def test_every_term_is_measured_on_the_branch_reported(theta):
    hardware = Hardware(
        drive={2: (0.03, 0.7), 3: (0.01, -1.1)},
        light={1: (0.1, 1.0), 2: (0.02, 2.2)},
        fringe={2: (0.06, 0.9)},
        crosstalk={1: (0.04, -0.5)},
    )
    found = calibrate(hardware.record(periods=PERIODS), theta=theta, samples_per_period=hardware.period)
    bench = found.bench if theta == hardware.theta else found.bench.mirrored()
    for name in SERIES:
        expected = {order: size * np.exp(1j * lag) for order, (size, lag) in getattr(hardware, name).items()}
        measured = {each.order: each.coefficient for each in getattr(bench, name)}
        assert measured == pytest.approx(expected, abs=2e-4), name
    assert (found.offset, found.dark_offset, bench.visibility) == pytest.approx((1.5, 0, 1 / 1.5), abs=1e-3)
    sizes = {each.name: each.size for each in found.effects}
    assert sizes["drive_distortion"] == pytest.approx(np.hypot(0.03, 0.01), rel=0.01)


@pytest.mark.parametrize(
    ("name", "corner", "coupling"),
    [
        ("one pole at 4 carriers", 4, 0),
        ("Butterworth, 4 poles at 6", 6, 0),
        ("AC coupling at 1/25", 0, 0.04),
    ],
)
def test_the_detectors_corners_are_measured(name, corner, coupling):
    response = single_fault(name).calibration.bench.response
    assert (response.corner or 0, response.ac_coupling) == pytest.approx((corner, coupling), rel=0.01)


@pytest.mark.parametrize("seed", [3, 7, 25])
def test_all_faults_at_once_are_removed(seed):
    hardware = random_hardware(np.random.default_rng(seed))
    result = demodulate(hardware.record(periods=PERIODS), calibrate="once", **nominal(hardware))
    assert result.calibration.residual == pytest.approx(hardware.noise, rel=0.02)
    assert rms_error(result, hardware.tone()) < 1.5 * stated_error(hardware.without_faults())


def test_poles_do_not_stand_in_for_ac_coupling_where_the_signal_has_no_mean():
    random = np.random.default_rng(1)
    # Its J0(ψm) is 0, so only the phase lead of the harmonics shows the coupling.
    hardware = [random_hardware(random) for _ in range(66)][-1]
    found = calibrate(hardware.record(seed=65))
    assert found.bench.response.ac_coupling == pytest.approx(hardware.ac_coupling, rel=0.1)
    assert found.residual == pytest.approx(hardware.noise, rel=0.02)


def test_a_term_that_imitates_others_does_not_keep_them_out():
    """With a shallow modulation and little motion, the harmonics of each series look much alike."""
    faults = {"fringe": {2: (0.02, -2.0), 3: (0.02, -2.3)}, "crosstalk": {1: (0.02, -1.4)}}
    hardware = Hardware(period=12.7, psi_m=1.0, **faults)
    found = calibrate(hardware.record(hardware.tone(0.6), 200), psi_m=1.0, theta=0.3, samples_per_period=12.7)
    assert found.residual == pytest.approx(hardware.noise, rel=0.1)
    assert abs(found.psi_m - hardware.psi_m) < 4 * found.uncertainty.psi_m


@pytest.mark.parametrize("slight", [{"drive": {3: (1e-5, 0.0)}}, {"light": {2: (1e-5, 0.0)}}])
def test_the_uncertainty_covers_a_fault_that_may_be_too_slight_to_keep(slight):
    hardware = replace(PLAIN, noise=5e-5, fringe={2: (0.05, 0.9)}, **slight)
    found = calibrate(hardware.record(hardware.tone(0.7), 400), **nominal(hardware))
    assert abs(found.psi_m - hardware.psi_m) < 4 * found.uncertainty.psi_m < 1e-4
    assert abs(found.theta - hardware.theta) < 4 * found.uncertainty.theta < 1e-4


@pytest.mark.parametrize("noise", [0, 1e-3, 0.3])
def test_a_plain_bench_keeps_the_basic_fit_and_version_1(noise):
    hardware = replace(PLAIN, noise=noise)
    found = calibrated(hardware)
    assert found == calibrated(hardware, model="basic")
    assert (found.effects, found.warnings, found.needs_likelihood) == ((), (), False)
    assert found.to_dict()["version"] == 1


def test_the_basic_model_fits_no_further_term_and_warns():
    found = calibrated(SINGLE_FAULTS["fringe, 15 % second harmonic"][1], model="basic")
    assert found.bench.is_basic
    assert "calibration_misfit" in codes(found)


def test_an_unknown_model_is_refused():
    with pytest.raises(HarmophaseError, match="auto, basic"):
        calibrated(PLAIN, model="full")


@pytest.mark.parametrize(
    ("faults", "dark", "crosstalk"),
    [
        ({"dark": 30.0}, 30, 0),
        ({"dark": -1.5}, -1.5, 0),
        ({"crosstalk": {1: (0.1, -1.5)}}, 0, 0.1),
    ],
    ids=["offset binary", "mean removed", "crosstalk"],
)
def test_a_dark_offset_is_told_from_crosstalk(faults, dark, crosstalk):
    found = calibrated(replace(PLAIN, light={1: (0.05, 1.0)}, fringe={2: (0.03, 0.0)}, **faults))
    assert found.dark_offset == pytest.approx(dark, abs=0.02)
    assert found.offset - found.dark_offset == pytest.approx(1.5, abs=0.02)
    assert sum(each.size for each in found.bench.crosstalk) == pytest.approx(crosstalk, abs=1e-3)


def test_too_few_samples_to_name_a_fault_are_said_to_be_so():
    hardware = replace(SINGLE_FAULTS["fringe, 15 % second harmonic"][1], period=4)
    found = calibrate(hardware.record(periods=1500), **nominal(hardware))
    assert "bench_unresolved" in codes(found)
    assert found.residual == pytest.approx(hardware.noise, rel=0.05)


def test_a_bench_is_saved_as_version_2_and_opens_whole(tmp_path):
    found = single_fault("two poles at 6 and 9").calibration
    found.save(tmp_path / "bench.json")
    document = json.loads((tmp_path / "bench.json").read_text(encoding="utf-8"))
    assert document["version"] == 2
    assert Calibration.load(tmp_path / "bench.json") == found
    del document["bench"]
    with pytest.raises(HarmophaseError, match="bench is missing"):
        Calibration.from_dict(document)


def test_the_measured_recording_has_crosstalk_and_a_physical_dark_offset(shared):
    samples = np.loadtxt(shared / "recordings" / "eom_vibration.csv")
    result = demodulate(samples, sample_rate=200_000, calibrate="once")
    found = result.calibration
    # Other fits put the crosstalk at 14 % of Um. They take U0 as 0, so theirs includes the modulation of U0.
    light, (crosstalk,) = found.bench.first_light, found.bench.crosstalk
    lit = (found.offset - found.dark_offset) / found.amplitude
    assert abs(crosstalk.coefficient + lit * light.coefficient) == pytest.approx(0.14, abs=0.03)
    assert found.offset - found.dark_offset >= found.amplitude
    assert codes(found) == {"calibration_misfit"}
    assert spectrum(result.phase, result.output_rate).tone.thd_db < -36
