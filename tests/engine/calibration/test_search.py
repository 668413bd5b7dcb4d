"""The parts of the search against the signal model, and the hard signals that it must find or refuse."""

import cmath
import re
from dataclasses import replace

import numpy as np
import pytest

from harmophase import HarmophaseError, calibrate, demodulate, spectrum
from harmophase.formats import read_recording
from harmophase.likelihood.cells import Cells
from harmophase.likelihood.fit import start
from harmophase.likelihood.stretches import Layout, Stretches
from harmophase.model import Bench, Harmonic, SignalModel
from harmophase.model.parameters import BASIC, LIGHT, PSI, RATE, THETA
from harmophase.search.correlation import fit_correlation
from harmophase.search.shifts import minima_near
from tests.engine.calibration.signals import TURN, carrierless, fast_tone, rough_signal, tone
from tests.signals import codes
from tests.simulator import PLAIN, rms_error

LAYOUT = Layout(stride=1, cells=Cells(32.37), count=5)
INDEX = np.arange(4 * LAYOUT.length).reshape(4, -1)
CARRIER = TURN * INDEX / 32.37


def stretches_of(samples):
    return Stretches(LAYOUT, INDEX[:, 0].astype(float), samples, np.isfinite(samples))


def test_the_map_is_least_at_the_models_own_parameters():
    point, pickup = 40 + 17.5j, Harmonic(1, 0.2, 1.0)
    samples = Bench(crosstalk=[pickup]).signal(abs(point), CARRIER + cmath.phase(point), 0.8, 0.3)
    best, second, *_ = minima_near(stretches_of(samples), 32.37, 41 + 17j, 5)
    assert cmath.rect(best.psi_m, best.theta) == pytest.approx(point)
    assert best.cost < 0.01 < 0.5 < second.cost
    assert best.intensity == pytest.approx(pickup.coefficient, abs=0.03)


@pytest.mark.parametrize("peak", [0.3, 9.0])
def test_the_first_guess_recovers_the_models_phase_and_levels(peak):
    bench, phase = Bench(light=[Harmonic(1, 0.2, 0.0)]), fast_tone(PLAIN, peak, 40)(INDEX)
    values = np.zeros(len(BASIC))
    values[[PSI, THETA, RATE]], values[LIGHT] = (2.63, 0.3, TURN / 32.37), (0.2, 0)
    stretches = stretches_of(bench.signal(2.63, CARRIER + 0.3, phase, 1.4, 0.9))
    tracks = start(stretches, SignalModel(values), np.zeros((4, len(BASIC))), 0.0, fast=True).tracks
    assert (tracks.offset.mean(), tracks.amplitude.mean()) == pytest.approx((1.4, 0.9), abs=0.03)
    found = LAYOUT.cells.phase_values(tracks.phase, np.float64)
    assert np.abs(np.angle(np.exp(1j * (found - phase)))).mean() < 0.1


@pytest.mark.parametrize(
    ("psi_m", "period", "rate"), [(1.1, 20.3, 0.7), (6.0, 40.7, 11.0), (80.0, 401.3, 3.0)]
)
def test_the_correlation_gives_the_models_parameters_at_any_speed(psi_m, period, rate):
    carrier = TURN * np.arange(round(300 * period)) / period
    bench = Bench(crosstalk=[Harmonic(1, 2.0, -0.6)])
    found = fit_correlation(bench.signal(psi_m, carrier + 0.9, rate * carrier / TURN), carrier, period)
    assert (found.psi_m, found.theta) == pytest.approx((psi_m, 0.9), rel=0.025)
    assert found.intensity == pytest.approx(cmath.rect(2.0, -0.6), abs=0.06)
    assert found.share > 0.8


@pytest.mark.parametrize(("psi_m", "period", "periods"), [(21.0, 90.3, 100), (100.0, 411.7, 60)])
def test_a_deep_modulation_blind(psi_m, period, periods):
    found = calibrate(replace(PLAIN, psi_m=psi_m, period=period).record(periods=periods))
    assert (found.psi_m, found.theta, found.samples_per_period) == pytest.approx(
        (psi_m, 0.3, period), abs=2e-4
    )
    assert not found.warnings


@pytest.mark.parametrize(
    ("peak", "periods", "nominal"),
    [(2.5, 8, {}), (10, 10, {}), (50, 100, {"psi_m": 2.6, "samples_per_period": 32.4})],
)
def test_a_fast_phase(peak, periods, nominal):
    found = calibrate(PLAIN.record(fast_tone(PLAIN, peak, periods), periods=400), **nominal)
    assert (found.psi_m, found.theta, found.samples_per_period) == pytest.approx((2.63, 0.3, 32.37), abs=2e-4)
    assert (found.phase_speed, found.warnings) == (pytest.approx(peak, rel=0.05), ())


def test_faint_fringes_blind_and_without_a_false_alarm():
    found = calibrate(replace(PLAIN, noise=1.0).record(periods=2000))
    assert (found.psi_m, found.theta) == pytest.approx((2.63, 0.3), abs=0.04)
    assert (found.residual, found.warnings) == (pytest.approx(1, abs=0.06), ())


def test_sawtooth_fringes_on_eight_bits_give_a_phase_and_a_warning():
    phase = tone(41.3, 12.0, 300)
    result = demodulate(
        rough_signal(41.3, 1.1, phase, periods=300, feedback=1.6, crosstalk=0.5), calibrate="once"
    )
    assert result.calibration.samples_per_period == pytest.approx(41.3, abs=2e-3)
    assert rms_error(result, phase) < 0.35
    assert "calibration_misfit" in codes(result.calibration)


def test_a_shallow_carrier_is_not_passed_over_for_the_vibration():
    hardware = replace(PLAIN, psi_m=0.5, noise=0.2)
    found = calibrate(hardware.record(hardware.tone(8, 60), periods=800))
    assert (found.psi_m, found.samples_per_period) == pytest.approx((0.5, 32.37), abs=0.02)


def test_crosstalk_far_larger_than_the_fringes():
    found = calibrate(replace(PLAIN, psi_m=1.2, crosstalk={1: (3.0, 1.0)}).record(periods=400))
    assert (found.psi_m, found.theta, found.amplitude) == pytest.approx((1.2, 0.3, 1), abs=1e-3)


def test_a_still_phase_on_a_faulty_bench_keeps_its_frequency():
    found = calibrate(replace(PLAIN, drive={2: (0.05, 0.7)}).record(PLAIN.tone(0), periods=300))
    assert (found.psi_m, found.samples_per_period) == pytest.approx((2.63, 32.37), abs=2e-3)


CARRIERLESS = carrierless(np.random.default_rng(0), 6000)


@pytest.mark.parametrize(
    "name", [name for name in CARRIERLESS if "noise" not in name and name != "random walk"]
)
def test_no_carrier_is_invented(name):
    samples, nominal = CARRIERLESS[name]
    with pytest.raises(HarmophaseError) as refusal:
        calibrate(samples, **nominal)
    assert refusal.value.code in ("no_carrier", "calibration_ambiguous", "calibration_undetermined")


def test_fringes_that_drown_are_called_faint():
    samples = replace(PLAIN, noise=0.7).record(periods=24)
    with pytest.raises(HarmophaseError, match="too faint") as refusal:
        calibrate(samples, psi_m=2.63, samples_per_period=32.37)
    # The message gives the carrier's period and σ/Um, which no refusal of mere noise could.
    stated = [float(each) for each in re.findall(r"\d+\.\d+", str(refusal.value))]
    assert stated == [pytest.approx(32.37, rel=0.01), pytest.approx(0.7, rel=0.2)]


def test_noise_alone_is_not_called_a_faint_carrier():
    with pytest.raises(HarmophaseError) as refusal:
        calibrate(np.random.default_rng(0).standard_normal(777), psi_m=2.63, samples_per_period=32.37)
    assert refusal.value.code == "no_carrier"
    assert "too faint" not in str(refusal.value)


def test_the_measured_sawtooth_fringes(shared):
    recording = read_recording((shared / "recordings" / "eom_skewed_a.csv.gz").read_bytes())
    result = demodulate(recording.samples, sample_rate=recording.sample_rate, calibrate="once")
    found = spectrum(result.phase, result.output_rate).tone
    assert (found.frequency, found.amplitude) == (pytest.approx(20, abs=0.05), pytest.approx(17.7, abs=0.5))
    assert found.sinad_db > 26
    assert "calibration_misfit" in codes(result.calibration)


def test_the_measured_tuning_fork(shared):
    recording = read_recording((shared / "recordings" / "deep_fork.csv.gz").read_bytes())
    found = calibrate(
        recording.samples, sample_rate=recording.sample_rate, modulation_frequency=100, model="basic"
    )
    assert found.psi_m == pytest.approx(57.7, abs=0.5)


@pytest.mark.parametrize(
    "nominal",
    [
        {},
        {"psi_m": 0.58, "samples_per_period": 6.6666},
        {"samples_per_period": 6.66664, "fixed_period": True},
    ],
)
def test_nominal_values_do_not_worsen_the_measured_fibre(shared, nominal):
    samples = np.loadtxt(shared / "recordings" / "fibre_with_drive.csv", delimiter=",", skiprows=2)[:, 1]
    found = calibrate(samples, **nominal)
    assert (found.amplitude, found.psi_m) == pytest.approx((4.6, 0.52), rel=0.11)
