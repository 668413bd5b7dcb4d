import inspect

import numpy as np
import pytest

from harmophase import IntensityModulation
from harmophase.demodulation import Options, StreamDemodulator, demodulate
from harmophase.demodulation.options import check_options
from harmophase.problems import HarmophaseError
from tests.signals import codes, fringe, ramp, tone

SETTINGS = [
    ("ols4", 4, 0),
    ("4+1", 4, 0),
    ("ols", 9.4, 1),
    ("compensated", 16, -2),
    ("compensated", 50.008, 0.46),
    ("pgc", 20.2, 3),
]


@pytest.mark.parametrize(("algorithm", "period", "theta"), SETTINGS)
@pytest.mark.parametrize("phi", [-3.1, -np.pi / 2, 0, 1, 3.1])
def test_a_still_signal_gives_its_phase_amplitude_and_offset(algorithm, period, theta, phi):
    samples = fringe(ramp(0, phi), 1500, 2.1, period, theta, offset=5, amplitude=0.7)
    result = demodulate(
        samples,
        psi_m=2.1,
        theta=theta,
        samples_per_period=period,
        algorithm=algorithm,
        include=["amplitude", "offset"],
    )
    np.testing.assert_allclose(result.phase, phi, atol=1e-10)
    np.testing.assert_allclose(result.amplitude, 0.7, atol=1e-10)
    np.testing.assert_allclose(result.offset, 5, atol=1e-10)
    assert codes(result) <= {"leftover_samples"}


@pytest.mark.parametrize(
    "dtype", ["i1", "u1", "i2", ">i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", ">f8", np.longdouble]
)
def test_every_sample_type_at_full_scale(dtype):
    dtype, phase = np.dtype(dtype), tone(3, 4000)
    info = np.finfo(dtype if dtype.itemsize < 8 else np.float64) if dtype.kind == "f" else np.iinfo(dtype)
    low, high = float(info.min) / 2, float(info.max) / 2
    samples = fringe(phase, 4001, 1.9, offset=low + high, amplitude=0.99 * (high - low))
    result = demodulate((samples if dtype.kind == "f" else samples.round()).astype(dtype), psi_m=1.9)
    np.testing.assert_allclose(
        result.phase, phase(result.index), atol={1: 1e-2, 2: 1e-3}.get(dtype.itemsize, 1e-5)
    )
    assert not result.warnings


def test_a_small_fringe_on_a_huge_integer_offset():
    samples = fringe(ramp(1e-3), 4001, 1.9, offset=0, amplitude=1e4).round().astype(np.int64) + 2**62
    result = demodulate(samples, psi_m=1.9)
    np.testing.assert_allclose(result.phase, ramp(1e-3)(result.index), atol=1e-4)


def test_tiny_samples():
    np.testing.assert_allclose(
        demodulate(1e-300 * fringe(ramp(0), 41, 1.9), psi_m=1.9).phase, 0.3, atol=1e-12
    )


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_a_long_record_gains_whole_turns_and_no_rounding(threads):
    # 50 periods hold exactly three turns, so every 50th phase is known to the last bit.
    pattern = fringe(ramp(6 * np.pi / 200), 200, 1.9)
    result = demodulate(np.tile(pattern, 16000), psi_m=1.9, threads=threads)
    turns = 3 * np.arange(len(result.phase[::50]))
    np.testing.assert_allclose(result.phase[::50], result.phase[0] + 2 * np.pi * turns, rtol=1e-15)


def test_turns_continue_over_a_gap_at_the_seam_of_two_threads():
    samples = fringe(ramp(1e-4), 2**21 + 1, 1.9)
    samples[2**20 - 500 : 2**20 + 500] = np.nan
    result = demodulate(samples, psi_m=1.9, threads=2)
    assert np.nanmax(np.abs(result.phase - ramp(1e-4)(result.index))) < 1e-9


def test_wrapped_phase_time_and_displacement():
    phase = ramp(0.01)
    samples = fringe(phase, 4001, 1.9)
    result = demodulate(samples, psi_m=1.9, modulation_frequency=250, unwrap=False, wavelength=1550e-9)
    index = 2 + 4 * np.arange(1000)
    np.testing.assert_allclose(result.phase, np.angle(np.exp(1j * phase(index))), atol=1e-6)
    np.testing.assert_allclose(result.time, index / 1000)
    np.testing.assert_allclose(result.displacement, phase(index) * 1550e-9 / (4 * np.pi), atol=1e-12)


def test_channels_are_independent_and_warnings_name_theirs():
    channels = np.array([fringe(tone(5, 800), 2001, 1.9), np.ones(2001), fringe(ramp(-0.02), 2001, 1.9)])
    result = demodulate(np.asfortranarray(channels), psi_m=1.9)
    for row, channel in zip(result.phase, channels, strict=True):
        np.testing.assert_array_equal(row, demodulate(channel, psi_m=1.9).phase)
    assert [(w.code, w.message[:10]) for w in result.warnings] == [("low_contrast", "Channel 1:")]
    assert result.last_phase == (result.phase[0, -1], None, result.phase[2, -1])


@pytest.mark.parametrize(("algorithm", "period", "theta"), SETTINGS)
@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_a_gap_voids_only_its_windows(algorithm, period, theta, missing):
    options = {"psi_m": 2.1, "theta": theta, "samples_per_period": period, "algorithm": algorithm}
    samples = fringe(ramp(0.05 / period), int(400 * period), 2.1, period, theta)
    whole = demodulate(samples, **options)
    holes = np.array([0, int(200 * period), int(300 * period) + 1])
    samples[holes] = missing
    result = demodulate(samples, **options)
    starts = np.floor(np.arange(len(whole.phase)) * period + 0.5)[:, None]
    holds = ((holes >= starts) & (holes <= starts + 2 * whole.first_index)).any(axis=1)
    np.testing.assert_allclose(result.phase, np.where(holds, np.nan, whole.phase), atol=1e-10)
    assert codes(result) - {"leftover_samples"} == {"gaps"}


def test_decimation_keeps_the_time_axis_and_removes_what_would_alias():
    slow, fast = tone(20, 4 * 2000), tone(0.05, 4 * 10 / 0.52, mean=0)
    result = demodulate(fringe(lambda i: slow(i) + fast(i), 40001, 1.9), psi_m=1.9, decimate=10)
    truth = slow(result.index)
    assert result.step == 40
    assert -np.pi < result.phase[0] <= np.pi
    np.testing.assert_allclose(
        result.phase - 2 * np.pi * np.rint((result.phase - truth) / 2 / np.pi)[0], truth, atol=3e-4
    )


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"psi_m": 3.14}, "psi_m_singular", "3.0915 and 3.1916"),
        ({"psi_m": 0.01, "algorithm": "ols4"}, "psi_m_singular", "is 0.05"),
        ({"psi_m": 0}, "psi_m_singular", "is 0.05"),
        ({"psi_m": 2, "theta": np.pi / 4}, "singular_modulation", "singular"),
        ({"psi_m": 2, "theta": np.pi / 4 + 1e-3}, "singular_modulation", "amplifies noise"),
        ({"psi_m": 2, "samples_per_period": 4.004}, "singular_modulation", "Lock the sampling clock"),
        ({"psi_m": 3.8317, "samples_per_period": 32, "algorithm": "pgc"}, "singular_modulation", "pgc"),
        ({"psi_m": 2, "theta": 0.1, "algorithm": "4+1"}, "algorithm_mismatch", "compensated"),
        ({"psi_m": 2, "samples_per_period": 8, "algorithm": "ols4"}, "algorithm_mismatch", "ols"),
        ({"psi_m": 2, "samples_per_period": 1000}, "too_few_samples", "2001"),
        ({"psi_m": 2, "decimate": 100}, "too_few_samples", "decimate"),
        ({"psi_m": np.inf}, "invalid_parameter", "psi_m"),
        ({"psi_m": 2, "theta": np.nan}, "invalid_parameter", "theta"),
        ({"psi_m": 2, "samples_per_period": 2}, "invalid_parameter", "samples_per_period"),
        ({"psi_m": 2, "algorithm": "compensted"}, "unknown_algorithm", "Did you mean compensated"),
        ({"psi_m": 2, "algorithm": "pgc", "order": 4}, "conflicting_parameters", "order"),
        (
            {"psi_m": 2, "samples_per_period": 8, "sample_rate": 10, "modulation_frequency": 1},
            "conflicting_parameters",
            "is 10",
        ),
        ({"psi_m": 2, "previous_phase": [1, 2]}, "conflicting_parameters", "each channel"),
        ({"psi_m": 2, "include": ["displacement"]}, "missing_parameter", "wavelength"),
        ({"psi_m": 2, "wavelength": 1550}, "invalid_parameter", "metres"),
        ({}, "missing_parameter", "calibrate=once"),
    ],
)
def test_refusals(options, code, words):
    with pytest.raises(HarmophaseError, match=words) as refusal:
        demodulate(fringe(ramp(0), 2000, 2), **options)
    assert refusal.value.code == code


def test_pi_is_fine_with_twelve_samples():
    result = demodulate(fringe(ramp(0), 121, np.pi, 12), psi_m=np.pi, samples_per_period=12)
    np.testing.assert_allclose(result.phase, 0.3, atol=1e-12)


@pytest.mark.parametrize(
    ("samples", "code"),
    [
        ([[1, 2], [1]], "ragged_samples"),
        ([1j] * 9, "complex_samples"),
        (["1"] * 9, "invalid_samples"),
        ([], "too_few_samples"),
        (np.ones((2, 2, 9)), "invalid_samples"),
    ],
)
def test_bad_samples(samples, code):
    with pytest.raises(HarmophaseError) as refusal:
        demodulate(samples, psi_m=2)
    assert refusal.value.code == code


def test_a_misspelt_keyword_does_not_fall_back_to_a_default():
    with pytest.raises(TypeError, match="thetta"):
        demodulate(np.ones(9), psi_m=2, thetta=0.4)


@pytest.mark.parametrize("function", [demodulate, StreamDemodulator])
def test_help_shows_every_option_with_its_default(function):
    parameters = inspect.signature(function).parameters
    assert Options.__annotations__.keys() <= parameters.keys()
    assert all(f" {name}: " in function.__doc__ for name in parameters)
    defaults = {name: parameters[name].default for name in Options.__annotations__}
    assert check_options(defaults) == check_options({})


@pytest.mark.parametrize("period", [4, 16.3])
def test_stated_intensity_modulation_and_dark_offset_are_taken_out(period):
    light = 1 + 0.12 * np.sin(2 * np.pi * np.arange(900) / period + 1)
    samples = -3 + light * fringe(ramp(0, 0.7), 900, 2.1, period)
    result = demodulate(
        samples,
        psi_m=2.1,
        samples_per_period=period,
        intensity_modulation=IntensityModulation(0.12, 1),
        dark_offset=-3,
        include=["offset"],
    )
    np.testing.assert_allclose(result.phase, 0.7, atol=1e-10)
    np.testing.assert_allclose(result.offset, 2 - 3, atol=1e-10)
