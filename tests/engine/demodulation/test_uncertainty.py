"""The error bar against the error from the known true phase."""

from dataclasses import replace

import numpy as np
import pytest

from harmophase import calibrate, demodulate
from harmophase.demodulation.unwrapping import arctan_in_place
from tests.living import living
from tests.signals import fringe, ramp, tone
from tests.simulator import rms_error
from tests.trials import deliver
from tests.true_bench import stated


def ratio(result, phase):
    error = result.phase - phase(result.index)
    error -= 2 * np.pi * np.rint(error[0] / (2 * np.pi))
    return np.sqrt(np.mean(error**2)) / result.phase_uncertainty


@pytest.mark.parametrize(
    ("algorithm", "period"),
    [("4+1", 4), ("ols", 9), ("compensated", 32.37), ("pgc", 16), ("robust", 24), ("ml", 12)],
)
@pytest.mark.parametrize("decimate", [1, 10])
def test_white_noise(algorithm, period, decimate):
    phase = tone(3, 1500 * period)
    samples = fringe(phase, round(3000 * period), 2.1, period, noise=0.02)
    result = demodulate(samples, psi_m=2.1, samples_per_period=period, algorithm=algorithm, decimate=decimate)
    assert ratio(result, phase) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("phi", [0, 0.8, np.pi / 2])
def test_noise_that_depends_on_the_working_point(phi):
    result = demodulate(fringe(ramp(0, phi), 8001, 0.9, noise=1e-3), psi_m=0.9)
    assert ratio(result, ramp(0, phi)) == pytest.approx(1, abs=0.2)


def test_noise_that_the_detector_has_filtered():
    phase, noise = tone(3, 32_000), np.random.default_rng(0).normal(0, 1e-3, 64_007)
    samples = fringe(phase, 64_000, 2.1, 64) + np.convolve(noise, np.ones(8), "valid")
    assert ratio(demodulate(samples, psi_m=2.1, samples_per_period=64), phase) == pytest.approx(1, abs=0.25)


def test_a_faint_signal_under_ml():
    phase = tone(3, 16 * 2000)
    samples = fringe(phase, 16 * 6000, 2.1, 16, noise=2)
    result = demodulate(samples, psi_m=2.1, samples_per_period=16, algorithm="ml", decimate=50)
    assert ratio(result, phase) == pytest.approx(1, abs=0.35)
    assert {each.code for each in result.warnings} <= {"leftover_samples"}


FOREIGN = {
    "ghost beam": lambda cycles, shift: 0.03 * np.cos(1 + 0.6 * shift),
    "ghost beam with the same shift": lambda cycles, shift: 0.03 * np.cos(1 + shift),
    "hum": lambda cycles, shift: 0.3 * np.sin(0.05 * cycles),
    "second carrier": lambda cycles, shift: 0.03 * np.cos(1 + 2 * np.sin(1.37 * cycles)),
    "second carrier close by": lambda cycles, shift: 0.03 * np.cos(1 + 2 * np.sin(1.01 * cycles)),
}


@pytest.mark.parametrize("foreign", FOREIGN)
@pytest.mark.parametrize(("algorithm", "period"), [("4+1", 4), ("compensated", 32.37), ("ml", 20)])
def test_what_the_model_does_not_explain(foreign, algorithm, period):
    phase, cycles = tone(3, 200 * period), 2 * np.pi * np.arange(round(800 * period)) / period
    samples = fringe(phase, len(cycles), 2.1, period, noise=1e-4) + FOREIGN[foreign](
        cycles, 2.1 * np.sin(cycles)
    )
    found = ratio(demodulate(samples, psi_m=2.1, samples_per_period=period, algorithm=algorithm), phase)
    assert found < 3
    # Strong hum stays in ml's misfit but hardly reaches its phase, so there the bar is too wide.
    assert found > 1 / 3 or (foreign, algorithm) == ("hum", "ml")


@pytest.mark.parametrize(
    ("period", "phase"), [(4, tone(3, 800)), (4, ramp(0.006)), (32, tone(3, 6400)), (32, ramp(0, 0.8))]
)
def test_a_wrong_psi_m(period, phase):
    samples = fringe(phase, 800 * period, 2.12, period, noise=1e-4)
    assert 0.5 < ratio(demodulate(samples, psi_m=2.1, samples_per_period=period), phase) < 2


@pytest.mark.parametrize(("algorithm", "speed"), [("ols", 0.05), ("compensated", 1.5), ("pgc", 1.8)])
def test_motion(algorithm, speed):
    phase = tone(speed * 100 / (2 * np.pi), 3200)
    samples = fringe(phase, 19_200, 2.63, 32, noise=1e-4)
    assert 0.4 < ratio(demodulate(samples, psi_m=2.63, samples_per_period=32, algorithm=algorithm), phase) < 2


@pytest.mark.parametrize("name", ["psi_m", "theta"])
def test_the_calibrations_own_uncertainty(name):
    """The error bar is the error that a calibration causes when it is off by its standard error."""
    phase = tone(3, 3200)
    samples = fringe(phase, 9600, 2.1, 6, 0.2, noise=1e-5)
    exact = calibrate(samples, psi_m=2.1, theta=0.2, samples_per_period=6)
    vague = replace(exact, uncertainty=replace(exact.uncertainty, **{name: 0.01}))
    off = demodulate(samples, calibration=replace(exact, **{name: getattr(exact, name) + 0.01}))
    caused = np.sqrt(np.mean((off.phase - phase(off.index)) ** 2))
    assert demodulate(samples, calibration=exact).phase_uncertainty < caused / 3
    assert demodulate(samples, calibration=vague).phase_uncertainty == pytest.approx(caused, rel=0.2)


@pytest.mark.parametrize("period", [4, 32])
def test_each_value_follows_a_fade_and_they_make_up_the_whole(period):
    index, phase = np.arange(2000 * period), tone(3, 170 * period)
    contrast = 1 - 0.8 * np.exp(-(((index / period - 1000) / 200) ** 2))
    samples = 2 + contrast * fringe(phase, len(index), 2.1, period, offset=0)
    samples += np.random.default_rng(0).normal(0, 2e-3, len(index))
    result = demodulate(samples, psi_m=2.1, samples_per_period=period, include=["uncertainty"])
    scaled = (result.phase - phase(result.index)) / result.uncertainty
    assert [scaled[:400].std(), scaled[900:1100].std()] == pytest.approx([1, 1], abs=0.25)
    assert np.sqrt(np.mean(result.uncertainty**2)) == pytest.approx(result.phase_uncertainty)


@pytest.mark.parametrize("delivery", ["blocks", "stream"])
@pytest.mark.parametrize("decimate", [1, 3])
def test_blocks_and_streams_agree_with_one_call(delivery, decimate):
    samples = fringe(tone(3, 4000), 60_000, 2.1, 20, noise=1e-2)
    options = {"psi_m": 2.1, "samples_per_period": 20, "decimate": decimate, "include": ["uncertainty"]}
    joined = deliver(samples, options, delivery, range(5000, 60_000, 5000))
    assert joined.uncertainty.shape == joined.phase.shape
    assert joined.phase_uncertainty == pytest.approx(
        demodulate(samples, **options).phase_uncertainty, rel=0.1
    )


def test_each_channel_has_its_own_and_a_dead_one_has_none():
    rows = [fringe(ramp(1e-3), 4001, 2.1, noise=noise) for noise in (1e-3, 1e-2)]
    result = demodulate([*rows, np.ones(4001)], psi_m=2.1, include=["uncertainty"])
    quiet, noisy, dead = result.phase_uncertainty
    assert (noisy / quiet, dead) == (pytest.approx(10, rel=0.1), None)
    np.testing.assert_array_equal(np.isnan(result.uncertainty), np.isnan(result.phase))


def test_the_tabulated_arctangent_is_numpys():
    rng = np.random.default_rng(0)
    tangents = np.tan(rng.uniform(-np.pi, np.pi, 50_000)) * 10.0 ** rng.choice([0, 0, -60, -8, 8, 60], 50_000)
    tangents[:4] = 0, -0.0, np.inf, -np.inf
    expected = np.arctan(tangents)
    arctan_in_place(tangents)
    np.testing.assert_allclose(tangents, expected, rtol=0, atol=6e-15)


def test_the_rounding_of_a_still_signal():
    phases = np.linspace(-3, 3, 50)
    results = [
        demodulate(fringe(ramp(0, phi), 401, 2.1, amplitude=60).round().astype("i1"), psi_m=2.1)
        for phi in phases
    ]
    errors = [
        (result.phase[0] - phi) / result.phase_uncertainty
        for result, phi in zip(results, phases, strict=True)
    ]
    assert np.std(errors) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("algorithm", ["robust", "compensated", "ml"])
def test_the_values_beside_a_gap_keep_their_noise(algorithm):
    samples = fringe(tone(3, 4000), 12_000, 2.1, 20, noise=1e-3)
    samples[6000:6040] = np.nan
    result = demodulate(
        samples, psi_m=2.1, samples_per_period=20, algorithm=algorithm, include=["uncertainty"]
    )
    assert np.nanmin(result.uncertainty) > np.nanmedian(result.uncertainty) / 2


def test_hum_beside_a_modulated_light_does_not_turn_flicker_into_error():
    record = living(34, periods=800)
    result = demodulate(record.samples, **stated(record.hardware))
    assert 1 / 3 < rms_error(result, record.phase) / result.phase_uncertainty < 3
