import numpy as np
import pytest
from scipy import signal, special

from harmophase.algorithms import Coefficients, canonical_name, choose_scheme
from harmophase.demodulation import demodulate
from harmophase.problems import HarmophaseError
from tests.signals import codes, fringe, ramp, tone


def published(name, psi_m):
    k = -(1 - np.cos(psi_m)) / np.sin(psi_m)
    if name == "ols4":
        return k * np.array([0, 1, 0, -1]), np.array([1, -1, 1, -1])
    return k * np.array([2, 4, 0, -4, -2]), np.array([1, -4, 6, -4, 1])


@pytest.mark.parametrize(("name", "centre"), [("ols4", 1.5), ("4+1", 2)])
@pytest.mark.parametrize("psi_m", [0.3, 1.9, 4.0, 7.0])
def test_four_point_algorithms_are_the_published_formulas(name, centre, psi_m):
    samples = np.random.default_rng(1).normal(size=401)
    a, b = published(name, psi_m)
    windows = np.lib.stride_tricks.sliding_window_view(samples, len(a))[::4]
    result = demodulate(samples, psi_m=psi_m, algorithm=name, unwrap=False)
    np.testing.assert_allclose(result.phase, np.arctan2(windows @ a, windows @ b), atol=1e-12)
    assert (result.first_index, result.step) == (centre, 4)


def test_ols_equals_ols4_at_four_samples():
    general, special_case = (choose_scheme(name).design(1.9).weights for name in ("ols", "ols4"))
    np.testing.assert_allclose(general, special_case, atol=1e-13)


@pytest.mark.parametrize(
    ("period", "psi_m", "algorithm", "order", "slow", "fast", "noise"),
    [
        (4, 1.9, "compensated", 2, 4.0e-7, 3.7e-4, 1.3),
        (20, 2.63, "ols", None, 2.0e-3, 2.0e-2, None),
        (20, 2.63, "compensated", 2, 2.5e-7, 2.5e-4, 1.08),
        (20, 2.63, "compensated", 4, 7.3e-11, 7.2e-6, 1.10),
    ],
)
def test_motion_error_and_noise_have_their_reference_values(
    period, psi_m, algorithm, order, slow, fast, noise
):
    options = {
        "psi_m": psi_m,
        "theta": 0.4,
        "samples_per_period": period,
        "algorithm": algorithm,
        "order": order,
    }
    for rate, expected in ((0.04, slow), (0.4, fast)):
        phase = ramp(rate / period)
        result = demodulate(fringe(phase, 4000 * period, psi_m, period, 0.4), **options)
        assert np.sqrt(np.mean((result.phase - phase(result.index)) ** 2)) == pytest.approx(
            expected, rel=0.05
        )
    if noise:
        phase = ramp(0.04 / period)
        result = demodulate(fringe(phase, 40000 * period, psi_m, period, 0.4, noise=1e-3), **options)
        measured = np.std(result.phase - phase(result.index)) / (1e-3 * np.sqrt(2 / period))
        assert measured == pytest.approx(noise, rel=0.025)


@pytest.mark.parametrize("period", [4.0007, 7.31, 8.3, 32.37, 250.5])
@pytest.mark.parametrize("psi_m", [1.2, 9.0])
def test_fractional_period_equals_a_fit_of_each_window(period, psi_m):
    samples = np.random.default_rng(2).normal(size=int(30 * period))
    result = demodulate(samples, psi_m=psi_m, theta=0.2, samples_per_period=period, unwrap=False)
    length = round(2 * period) + 1
    for k, centre in enumerate(result.index):
        index = int(np.floor(k * period + 0.5)) + np.arange(length)
        time, shifts = (index - centre) / period, psi_m * np.sin(2 * np.pi * index / period + 0.2)
        model = [f * time**p for p in range(3) for f in (np.cos(shifts), -np.sin(shifts))] + [np.ones(length)]
        fit = np.linalg.lstsq(np.transpose(model), samples[index])[0]
        assert result.phase[k] == pytest.approx(np.arctan2(fit[1], fit[0]), abs=1e-8)


def test_pgc_is_the_textbook_demodulator():
    period, psi_m, phase = 32, 2.2, tone(3, 32 * 150)
    samples = fringe(phase, 32 * 600, psi_m, period, 0.7, noise=0.01)
    result = demodulate(samples, psi_m=psi_m, theta=0.7, samples_per_period=period, algorithm="pgc")
    carrier = 2 * np.pi * np.arange(len(samples)) / period + 0.7
    taps = signal.firwin(12 * period + 1, 1 / period, window=("kaiser", 11))
    sine = -np.convolve(samples * np.sin(carrier), taps, "valid")[::period] / special.jv(1, psi_m)
    cosine = np.convolve(samples * np.cos(2 * carrier), taps, "valid")[::period] / special.jv(2, psi_m)
    np.testing.assert_allclose(result.phase, np.unwrap(np.arctan2(sine, cosine)), atol=3e-5)
    assert result.first_index == 6 * period


@pytest.mark.parametrize("period", [4, 5, 6.4])
def test_pgc_stays_right_when_harmonics_alias(period):
    result = demodulate(
        fringe(ramp(0, 1.1), 600, 2.4, period), psi_m=2.4, samples_per_period=period, algorithm="pgc"
    )
    np.testing.assert_allclose(result.phase, 1.1, atol=1e-9)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("4plus1", "4+1"), ("4 1", "4+1"), ("OLS-4", "ols4"), ("Compensated", "compensated")],
)
def test_spellings(spelling, name):
    assert canonical_name(spelling) == name


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "4+1"),
        ({"theta": 0.1}, "compensated"),
        ({"samples_per_period": 8}, "compensated"),
        ({"order": 2}, "compensated"),
    ],
)
def test_auto(options, name):
    assert choose_scheme("auto", **options).name == name


def test_own_coefficients_at_any_scale_equal_the_built_in_ones():
    samples = fringe(tone(3, 400), 2001, 1.9, noise=0.01)
    a, b = published("4+1", 1.9)
    own = demodulate(samples, psi_m=1.9, algorithm=Coefficients(7 * a, 7 * b), include=["amplitude"])
    built_in = demodulate(samples, psi_m=1.9, include=["amplitude"])
    np.testing.assert_allclose(own.phase, built_in.phase, atol=1e-12)
    np.testing.assert_allclose(own.amplitude, built_in.amplitude, atol=1e-12)


@pytest.mark.parametrize("step", [None, 4, 8])
def test_own_shifts_need_no_psi_m(step):
    five_bucket = Coefficients([0, 2, 0, -2, 0], [-1, 0, 2, 0, -1], step, np.pi / 2 * np.arange(-2, 3))
    result = demodulate(3 + np.cos(0.8 + np.pi / 2 * (np.arange(405) - 2)), algorithm=five_bucket)
    np.testing.assert_allclose(result.phase, 0.8, atol=1e-12)
    assert result.step == (step or 4)
    assert not result.warnings


def test_rounded_coefficients_are_used_with_a_warning():
    a, b = published("ols4", 1.9)
    result = demodulate(fringe(ramp(0), 40, 1.9), psi_m=1.9, algorithm=Coefficients(a.round(3), b))
    assert codes(result) == {"rounded_coefficients"}


A, B = published("ols4", 1.9)


@pytest.mark.parametrize(
    "own",
    [
        Coefficients(-A, B),
        Coefficients(-A, -B),
        Coefficients(B, A),
        Coefficients(A, B + 0.1),
        Coefficients(A * 1.01, B),
        Coefficients(0 * A, 0 * B),
        Coefficients(A[:3], B),
        Coefficients(A * np.nan, B),
        Coefficients(A, B, step=3),
        Coefficients(A, B, step=1, shifts=[0, 1.9, 0, -1.9]),
    ],
)
def test_coefficients_that_do_not_return_the_phase_are_refused(own):
    with pytest.raises(HarmophaseError) as refusal:
        demodulate(np.ones(40), psi_m=1.9, algorithm=own)
    assert refusal.value.code == "invalid_coefficients"
