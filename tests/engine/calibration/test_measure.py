from fractions import Fraction

import numpy as np
import pytest

from harmophase import HarmophaseError, calibrate, demodulate, spectrum
from tests.engine.calibration.signals import FOUR, TURN, nominal, phase_error, rms, signal, still, tone
from tests.signals import codes


def assert_found(found, period, psi_m=2.1, theta=0.3, within=3e-4):
    sigma = found.uncertainty
    assert abs(found.psi_m - psi_m) < min(within, 5 * sigma.psi_m)
    assert abs(found.theta - theta) < min(within, 5 * sigma.theta)
    assert abs(found.samples_per_period - period) <= 5 * sigma.samples_per_period


@pytest.mark.parametrize(
    ("period", "psi_m", "theta"),
    [
        (8, 11.3, -1.2),
        (8.37, 15, 0.3),
        (20.5, 0.5, 1.5),
        (16, 3.8317, 0.1),
        (97.1, 5.1356, -0.7),
        (2000.3, 6, 1),
    ],
)
def test_finds_everything_blind(period, psi_m, theta):
    found = calibrate(signal(period, psi_m, theta, periods=300, depth=0.12, lag=-2.0), sample_rate=1e6)
    assert_found(found, period, psi_m, theta)
    light = found.intensity_modulation
    measured = (found.offset, found.amplitude, light.depth, light.phase)
    assert measured == pytest.approx((1.5, 1, 0.12, -2), abs=3e-3)
    assert found.modulation_frequency == pytest.approx(1e6 / period, rel=1e-6)
    assert found.residual == pytest.approx(1e-3, rel=0.06)
    assert (found.dark_offset, found.warnings) == (0, ())
    assert (found.delta_psi, found.delta_theta, found.predicted_error) == (None, None, None)


@pytest.mark.parametrize("period", [3, 4, 4.001, 5, 6, 7.3])
def test_few_samples_a_period_with_nominal_values(period):
    found = calibrate(signal(period, theta=0.05, periods=2000), **nominal(round(period, 1)))
    assert_found(found, period, theta=0.05)
    assert (found.delta_psi, found.delta_theta) == pytest.approx((0.05, 0.05), abs=2e-4)


def test_removes_the_error_of_a_miscalibration_and_predicts_its_size():
    samples, phase = signal(4, theta=0.05, periods=3000), tone(4)
    corrected = demodulate(samples, calibrate="once", **FOUR)
    before = phase_error(demodulate(samples, **FOUR), phase)
    assert rms(before) > 40 * rms(phase_error(corrected, phase))
    assert corrected.calibration.predicted_error == pytest.approx(np.abs(before).max(), rel=0.06)


def test_one_sigma_is_the_scatter_of_repeated_measurements():
    runs = [
        calibrate(signal(10.3, periods=100, noise=1e-2, seed=seed), **nominal(10.3)) for seed in range(40)
    ]
    for name, truth in {"psi_m": 2.1, "theta": 0.3, "samples_per_period": 10.3, "amplitude": 1}.items():
        assert (
            0.7 < rms([(getattr(run, name) - truth) / getattr(run.uncertainty, name) for run in runs]) < 1.3
        )


def test_no_noise_leaves_no_distortion():
    samples = signal(16, 5.0, 1.0, phase=tone(16, 1.0, 20.0), noise=0)
    result = demodulate(samples, calibrate="once", order=4)
    assert result.calibration.psi_m == pytest.approx(5, abs=1e-7)
    assert spectrum(result.phase, result.phase_rate).tone.thd_db < -80


@pytest.mark.parametrize(
    "phase",
    [still(0), still(np.pi / 2), tone(20.3, periods=12), lambda index: 0.04 * index],
    ids=["no odd harmonics", "no even harmonics", "fast tone", "ramp"],
)
def test_any_motion_will_do_with_enough_samples(phase):
    assert_found(calibrate(signal(20.3, phase=phase)), 20.3)


def test_heavy_noise():
    assert_found(calibrate(signal(12.7, noise=0.1)), 12.7, within=0.02)


def test_a_synchronous_clock_gives_a_whole_period_and_a_free_one_does_not():
    assert calibrate(signal(50), samples_per_period=50).samples_per_period == 50
    assert_found(calibrate(signal(50.008), samples_per_period=50), 50.008)


def test_a_fixed_period_is_kept():
    found = calibrate(signal(20.37), samples_per_period=20.37, fixed_period=True)
    assert (found.samples_per_period, found.uncertainty.samples_per_period) == (20.37, 0)
    assert_found(found, 20.37)


@pytest.mark.parametrize(("stated", "theta", "lag"), [(None, 2.5 - np.pi, 1 - np.pi), (2.4, 2.5, 1)])
def test_takes_the_branch_nearest_the_nominal_theta(stated, theta, lag):
    found = calibrate(signal(16, theta=2.5, depth=0.1), samples_per_period=16, theta=stated)
    assert (found.theta, found.intensity_modulation.phase) == pytest.approx((theta, lag), abs=1e-3)


def test_theta_belongs_to_index_zero():
    start = 10**12 + 7
    samples = signal(20, theta=0.3 + TURN * float(Fraction(start, 20) % 1))
    assert_found(calibrate(samples, start_index=start, **nominal(20)), 20)


def test_the_sign_holds_where_theta_cannot_be_carried_back_to_index_zero():
    start, period = 10**12, 20.37
    samples = signal(period, theta=0.3 + TURN * float(start / Fraction(period) % 1))
    found = calibrate(samples, start_index=start, **nominal(period))
    assert found.uncertainty.theta > 1
    assert found.delta_theta == pytest.approx(0.3, abs=1e-3)
    expected = 0.3 + TURN * float(start / Fraction(period) % 1)
    assert np.cos(found.modulation.carrier(start, 1)[0] - expected) > 0.9999


@pytest.mark.parametrize(
    ("convert", "unit", "dark"),
    [
        (lambda u: (u * 1e4).round().astype(np.int16), 1e4, 0),
        (lambda u: (u * 1e3 + 32768).round().astype(np.uint16), 1e3, 32768),
        (lambda u: u - 1.5, 1, -1.5),
        (lambda u: u * 1e-200, 1e-200, 0),
        (list, 1, 0),
    ],
    ids=["int16", "offset binary", "AC coupled", "tiny", "list"],
)
def test_any_type_scale_and_dark_offset(convert, unit, dark):
    found = calibrate(convert(signal(20.37, depth=0.1)), **nominal(20.37))
    assert_found(found, 20.37)
    measured = ((found.offset - dark) / unit, found.amplitude / unit, (found.dark_offset - dark) / unit)
    assert measured == pytest.approx((1.5, 1, 0), abs=3e-3)


@pytest.mark.parametrize("damage", ["gaps", "dead", "loud", "clipped", "spikes", "many spikes", "fading"])
def test_damaged_samples_do_not_bias_the_result(damage):
    samples, random = signal(20.37, periods=1000), np.random.default_rng(1)
    if damage == "gaps":
        samples[random.random(len(samples)) < 0.1], samples[:4000] = np.nan, np.inf
    elif damage in ("dead", "loud"):
        samples[:12_000] = 1.5 + (damage == "loud") * random.standard_normal(12_000)
    elif damage == "clipped":
        samples = samples.clip(0.7, 2.2)
    elif damage == "spikes":
        samples[::3001] = 100
    elif damage == "many spikes":
        samples[::97] = 100
    else:
        samples *= np.linspace(1, 0.4, len(samples))
    found = calibrate(samples, samples_per_period=20.4)
    assert_found(found, 20.37, within=1e-3)
    assert ("calibration_clipped" in codes(found)) == (damage == "clipped")


def test_a_short_motion_decides_a_mostly_still_record():
    def phase(index):
        return tone(4)(np.clip(index - 20_000, 0, 4000))

    assert_found(calibrate(signal(4, theta=0.05, periods=8000, phase=phase), **FOUR), 4, theta=0.05)


class Endless:
    """A record that exists only as far as it is read."""

    def __init__(self, period, length):
        self.period, self.length, self.read = period, length, 0

    def __len__(self):
        return self.length

    def __getitem__(self, part):
        assert part.step is None
        index = np.arange(*part.indices(self.length))
        self.read += len(index)
        noise = 1e-3 * np.random.default_rng(index[0]).standard_normal(len(index))
        return 1.5 + np.cos(tone(self.period)(index) + 2.1 * np.sin(TURN * index / self.period + 0.3)) + noise


@pytest.mark.parametrize(("period", "most"), [(32.001, 300_000), (5000.3, 3 * 10**7)])
def test_reads_little_of_a_long_record_yet_knows_its_end(period, most):
    record = Endless(period, 10**8 if period > 1000 else 10**10)
    found = calibrate(record, **nominal(round(period)))
    assert record.read < most
    slip = TURN * len(record) * (1 / found.samples_per_period - 1 / period)
    assert abs(found.theta - 0.3 + slip) < 1e-4


def test_the_measured_recording_under_the_basic_model(shared):
    samples = np.loadtxt(shared / "recordings" / "eom_vibration.csv")
    found = calibrate(samples, sample_rate=200_000, model="basic")
    assert found.modulation_frequency == pytest.approx(3999.34, abs=0.05)
    assert (found.psi_m, found.theta) == pytest.approx((1.38, 0.46), abs=0.03)
    assert codes(found) == {"calibration_misfit"}
    assert 0.01 < found.uncertainty.psi_m < 0.08


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_vibration_with_the_modulator_off_never_passes_silently_for_a_carrier(noise):
    def vibration(period):
        return signal(period, periods=50, phase=still(0.7), noise=noise)

    with pytest.raises(HarmophaseError, match="modulator off") as refusal:
        calibrate(vibration(800.0))
    assert refusal.value.code == "calibration_ambiguous"
    assert "carrier_unconfirmed" in codes(calibrate(vibration(40.3)))
    assert not calibrate(vibration(800.0), samples_per_period=800).warnings
