import numpy as np
import pytest

from harmophase.demodulation import demodulate
from harmophase.modulation import IntensityModulation
from tests.signals import codes, fringe, ramp, tone
from tests.simulator import Hardware
from tests.trials import DAMAGE_CODES


def random_case(seed):
    """A well-conditioned setting, and a phase that moves by up to a radian a period."""
    rng = np.random.default_rng(seed)
    algorithm = rng.choice(["ols4", "4+1", "ols", "compensated", "pgc"])
    if algorithm in ("ols4", "4+1"):
        period, theta, psi_m = 4, 0, rng.uniform(0.8, 2.8)
    else:
        period = rng.choice([rng.integers(10, 100), rng.uniform(10, 300)])
        theta, psi_m = rng.uniform(-3, 3), rng.uniform(1, 3.3 if algorithm == "pgc" else 4)
    speed = rng.choice([0, 10 ** rng.uniform(-3, 0)]) / period
    start, depth = rng.uniform(-3, 3), rng.uniform(3, 30)
    phase = (
        ramp(speed, start)
        if rng.random() < 0.5 or not speed
        else tone(depth, 2 * np.pi * depth / speed, start)
    )
    options = {"psi_m": psi_m, "theta": theta, "samples_per_period": period, "algorithm": algorithm}
    return rng, phase, int(period * 10 ** rng.uniform(1.3, 3.3)), options


@pytest.mark.parametrize("seed", range(150))
def test_a_clean_signal_raises_no_doubt(seed):
    rng, phase, count, options = random_case(seed)
    setting = options["psi_m"], options["samples_per_period"], options["theta"]
    samples = fringe(phase, count, *setting, offset=0, noise=rng.choice([0, 1e-3, 3e-2]))
    samples = [samples, (samples * 100).round().astype("i2"), (samples * 2e4 + 32768).round().astype("u2")][
        seed % 3
    ]
    assert not codes(demodulate(samples, **options)) & DAMAGE_CODES


@pytest.mark.parametrize(
    ("true", "stated"),
    [(5, 4), (8, 4), (50, 4), (4, 8), (16, 32), (32, 16), (33, 32), (50.008, 50), (4.002, 4)],
)
@pytest.mark.parametrize("speed", [0.002, 0.2])
def test_a_wrong_period_is_a_misfit(true, stated, speed):
    samples = fringe(ramp(speed / true), int(1000 * true), 2, true, noise=0.01)
    assert "model_misfit" in codes(demodulate(samples, psi_m=2, samples_per_period=stated))


@pytest.mark.parametrize("period", [4, 16, 40.3])
@pytest.mark.parametrize(("psi_m", "theta"), [(2.15, 0), (2, 0.15)])
def test_a_miscalibration_is_a_misfit(period, psi_m, theta):
    samples = fringe(tone(3, 200 * period), int(2000 * period), psi_m, period, theta, noise=0.01)
    assert "model_misfit" in codes(demodulate(samples, psi_m=2, samples_per_period=period))


@pytest.mark.parametrize("period", [4, 20])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_no_fringes(period, noise):
    samples = 2 + noise * np.random.default_rng(0).normal(size=4001)
    result = demodulate(samples, psi_m=2, samples_per_period=period)
    assert "low_contrast" in codes(result)
    assert np.isnan(result.phase).all() == (noise == 0)


def test_a_brief_fade_in_a_long_record_is_found_and_placed():
    samples = fringe(tone(3, 800), 400_001, 2, noise=1e-3)
    samples[123_400:123_440] = 2 + 0.01 * (samples[123_400:123_440] - 2)
    (warning,) = (w for w in demodulate(samples, psi_m=2).warnings if w.code == "low_contrast")
    assert "near sample 1234" in warning.message


@pytest.mark.parametrize("period", [4, 16, 50.3])
@pytest.mark.parametrize("overdrive", [1.04, 1.5])
@pytest.mark.parametrize(
    ("dtype", "low", "high"), [("i2", -32768, 32767), ("u2", 0, 4095), ("f8", -np.inf, 0.83)]
)
def test_clipping(period, overdrive, dtype, low, high):
    middle = (low + high) / 2 if np.isfinite(low) else 0
    samples = fringe(
        tone(3, 170 * period),
        int(3000 * period),
        2,
        period,
        offset=middle,
        amplitude=overdrive * (high - middle),
        noise=1e-3,
    )
    assert "clipping" in codes(
        demodulate(samples.clip(low, high).astype(dtype), psi_m=2, samples_per_period=period)
    )


def test_clipping_of_a_still_phase_at_four_samples():
    samples = fringe(ramp(0, 0.5), 4001, 2, offset=0, amplitude=40000, noise=1e-3)
    assert "clipping" in codes(demodulate(samples.clip(-32768, 32767).astype("i2"), psi_m=2))


def test_a_signal_that_just_fills_the_range_is_not_clipped():
    samples = fringe(tone(3, 700), 40001, 2, offset=127.5, amplitude=127.5).round().astype("u1")
    assert not demodulate(samples, psi_m=2).warnings


def test_steps_close_to_pi():
    assert "fast_phase" in codes(
        demodulate(fringe(ramp(2.9 / 32), 6400, 2.6, 32), psi_m=2.6, samples_per_period=32)
    )
    assert "fast_phase" in codes(demodulate(fringe(ramp(2.9 / 4), 801, 2), psi_m=2))


@pytest.mark.parametrize("period", [4, 32])
@pytest.mark.parametrize("step", [3.5, 5, 2 * np.pi - 0.1, 7])
def test_a_phase_too_fast_to_unwrap_never_passes_silently(period, step):
    result = demodulate(
        fringe(ramp(step / period), 200 * period, 2, period), psi_m=2, samples_per_period=period
    )
    assert codes(result) & DAMAGE_CODES


def test_leftover_samples_are_counted():
    (warning,) = demodulate(fringe(ramp(0), 43, 2), psi_m=2).warnings
    assert warning.code == "leftover_samples"
    assert "last 2 " in warning.message


@pytest.mark.parametrize(("algorithm", "warned"), [("ols4", True), ("4+1", False)])
def test_an_algorithm_that_cannot_follow_the_motion_says_so(algorithm, warned):
    phase = ramp(0.5 / 4)
    result = demodulate(fringe(phase, 4001, 1), psi_m=1, algorithm=algorithm)
    assert (np.abs(result.phase - phase(result.index)).max() > 0.1) == warned
    assert ("motion_error" in codes(result)) == warned


def test_a_signal_that_peaks_at_zero_is_not_at_a_rail():
    assert not demodulate(fringe(ramp(0, 1), 401, 2, offset=-54, amplitude=100).round(), psi_m=2).warnings


def doubts(result):
    return [warning.code for warning in result.warnings if warning.code != "leftover_samples"]


@pytest.mark.parametrize("algorithm", ["compensated", "ml"])
@pytest.mark.parametrize(("stated_phase", "expected"), [(1.0, []), (1.0 + np.pi, ["model_misfit"])])
def test_the_misfit_knows_the_sign_of_the_intensity_modulation(algorithm, stated_phase, expected):
    hardware = Hardware(period=24, light={1: (0.1, 1.0)})
    result = demodulate(
        hardware.record(periods=300),
        psi_m=hardware.psi_m,
        theta=hardware.theta,
        samples_per_period=24,
        intensity_modulation=IntensityModulation(0.1, stated_phase),
        algorithm=algorithm,
    )
    assert doubts(result) == expected
    assert (result.phase_uncertainty < 2 * hardware.noise_limit) == (not expected)


@pytest.mark.parametrize(("rms", "expected"), [(0.008, []), (0.018, ["model_misfit"])])
def test_a_misfit_is_warned_of_from_about_one_percent(rms, expected):
    # The twelfth harmonic of the carrier is no part of the signal, so all of it is misfit.
    samples = fringe(tone(3, 6400), 12_800, 2, 32, noise=1e-3)
    samples += rms * np.sqrt(2) * np.sin(12 * 2 * np.pi * np.arange(12_800) / 32)
    assert doubts(demodulate(samples, psi_m=2, samples_per_period=32)) == expected


@pytest.mark.parametrize("period", [4, 32])
@pytest.mark.parametrize("calibrate", ["off", "once"])
def test_white_noise_is_no_misfit(period, calibrate):
    samples = fringe(tone(3, 200 * period), 1000 * period, 2, period, noise=0.3)
    result = demodulate(samples, psi_m=2, samples_per_period=period, calibrate=calibrate)
    assert not codes(result) & {"model_misfit", "calibration_misfit"}


def test_a_rough_signal_gets_one_warning_of_its_misfit():
    samples = Hardware(mirror=0.2).record(periods=400)
    result = demodulate(samples, psi_m=2.63, samples_per_period=32.37, calibrate="once", model="basic")
    assert len(codes(result) & {"model_misfit", "calibration_misfit"}) == 1


@pytest.mark.parametrize(("speed", "code"), [(0.5, None), (1.5, "motion_error"), (4, "fast_phase")])
def test_a_phase_too_fast_for_a_linear_algorithm_is_sent_to_ml(speed, code):
    samples = fringe(tone(speed * 200 / (2 * np.pi), 6400), 19_200, 2.63, 32, noise=1e-3)
    result = demodulate(samples, psi_m=2.63, samples_per_period=32)
    assert doubts(result) == ([code] if code else [])
    assert not code or "algorithm=ml" in result.warnings[0].message
    assert not doubts(demodulate(samples, psi_m=2.63, samples_per_period=32, algorithm="ml"))


def test_a_phase_too_fast_for_the_sampling_is_warned_of_under_ml():
    samples = fringe(tone(45 * 200 / (2 * np.pi), 3200), 9600, 2, 16, noise=1e-3)
    assert "fast_phase" in codes(demodulate(samples, psi_m=2, samples_per_period=16, algorithm="ml"))


def test_the_end_that_ml_leaves_without_a_phase_is_named():
    result = demodulate(fringe(ramp(1e-3), 1000, 2, 10), psi_m=2, samples_per_period=10, algorithm="ml")
    (warning,) = result.warnings
    ((behind, _),) = warning.ranges
    assert warning.code == "leftover_samples"
    assert [0, behind] == pytest.approx(result.index[[0, -1]], abs=12)
