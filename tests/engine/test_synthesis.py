from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmophase.model import Bench, DetectorResponse, Harmonic
from harmophase.modulation import IntensityModulation
from harmophase.problems import HarmophaseError
from harmophase.synthesis import Tone, synthesize
from tests.benches import LINEAR_FAULTS, described


def codes(result):
    return [warning.code for warning in result.warnings]


def test_follows_the_signal_model():
    result = synthesize(
        psi_m=1.7,
        n_samples=500,
        theta=0.3,
        sample_rate=1e5,
        modulation_frequency=7.3e3,
        delta_psi=0.05,
        delta_theta=-0.1,
        phi0=0.4,
        phase_rate=0.01,
        phase_acceleration=-2e-5,
        tones=[Tone(2, 100, 0.5), Tone(0.1, 900)],
        offset=3,
        amplitude=2,
        intensity_modulation=IntensityModulation(0.1, 0.7),
        start_index=40,
    )
    i = np.arange(40, 540)
    turn = 2 * np.pi * i / 1e5
    phase = 0.4 + 0.01 * i - 1e-5 * i**2 + 2 * np.sin(100 * turn + 0.5) + 0.1 * np.sin(900 * turn)
    carrier = 7.3e3 * turn + 0.2
    samples = (1 + 0.1 * np.sin(carrier + 0.7)) * (3 + 2 * np.cos(phase + 1.7 * 1.05 * np.sin(carrier)))
    np.testing.assert_allclose(result.phase, phase, atol=1e-12)
    np.testing.assert_allclose(result.samples, samples, atol=1e-11)
    assert (result.samples_per_period, result.sample_rate, result.warnings) == (1e5 / 7.3e3, 1e5, ())


def test_the_modulation_frequency_alone_implies_the_sample_rate():
    result = synthesize(psi_m=2, n_samples=101, modulation_frequency=1000, tones=[Tone(1, 10)])
    assert (result.samples_per_period, result.sample_rate) == (4, 4000)
    assert result.phase[100] == pytest.approx(1)


def test_without_a_rate_a_tone_is_in_cycles_a_sample():
    result = synthesize(psi_m=2, n_samples=26, tones=[Tone(1, 0.01)])
    assert (result.phase[25], result.sample_rate) == (pytest.approx(1), None)


def test_motion_that_demodulation_cannot_follow_is_warned_of():
    assert codes(synthesize(psi_m=2, n_samples=50, tones=[Tone(0.1, 40)])) == ["tone_aliased"]
    assert codes(synthesize(psi_m=2, n_samples=50, tones=[Tone(0.1, 130)], sample_rate=1e3)) == [
        "tone_aliased"
    ]
    assert codes(synthesize(psi_m=2, n_samples=50, tones=[Tone(0.1, 120)], sample_rate=1e3)) == []
    assert codes(synthesize(psi_m=2, n_samples=50, phase_rate=0.8)) == ["phase_too_fast"]


def test_noise_is_white_seeded_and_relative_to_the_amplitude():
    given = {"psi_m": 2, "n_samples": 100_000, "amplitude": 5}
    noisy = synthesize(**given, noise=0.01, seed=1).samples
    noise = noisy - synthesize(**given).samples
    assert noise.std() == pytest.approx(0.05, rel=0.01)
    correlation = np.fft.irfft(np.abs(np.fft.rfft(noise)) ** 2)
    assert np.abs(correlation[1:]).max() < 0.02 * correlation[0]
    np.testing.assert_array_equal(noisy, synthesize(**given, noise=0.01, seed=1).samples)
    assert (noisy != synthesize(**given, noise=0.01, seed=2).samples).all()


@pytest.mark.parametrize("start", [0, 10**12])
def test_blocks_join_up(start):
    given = {"psi_m": 2, "samples_per_period": 6.3, "tones": [Tone(3, 0.0013)], "noise": 0.1}
    parts = [
        synthesize(**given, n_samples=n, start_index=start + at).samples
        for at, n in [(0, 777), (777, 20_000)]
    ]
    whole = synthesize(**given, n_samples=20_777, start_index=start).samples
    np.testing.assert_allclose(np.concatenate(parts), whole, atol=1e-10)


@pytest.mark.parametrize(("bits", "dtype"), [(8, np.uint8), (12, np.uint16), (32, np.uint32)])
def test_adc_codes_cover_the_documented_full_scale(bits, dtype):
    given = {"psi_m": 2, "n_samples": 5000, "phase_rate": 0.01, "offset": -4, "amplitude": 2, "noise": 0.01}
    digital = synthesize(**given, adc_bits=bits).samples
    step = 1.1 * (4 + 12 * 0.02) / 2**bits
    assert digital.dtype == dtype
    np.testing.assert_allclose(
        -4 + (digital + 0.5 - 2 ** (bits - 1)) * step, synthesize(**given).samples, rtol=0, atol=0.5001 * step
    )


def test_intensity_modulation_does_not_clip_the_adc():
    light = IntensityModulation(0.5, 1.0)
    given = {"psi_m": 2, "n_samples": 5000, "samples_per_period": 9.1, "phase_rate": 0.01, "offset": 10}
    digital = synthesize(**given, intensity_modulation=light, adc_bits=10).samples
    assert 40 < digital.min() < 60
    assert 960 < digital.max() < 985


NUMBERS = [
    *(
        "psi_m",
        "theta",
        "samples_per_period",
        "sample_rate",
        "modulation_frequency",
        "delta_psi",
        "delta_theta",
    ),
    *("phi0", "phase_rate", "phase_acceleration", "offset", "amplitude", "noise", "seed", "start_index"),
]


@pytest.mark.parametrize("name", [*NUMBERS, "n_samples", "adc_bits"])
@pytest.mark.parametrize("value", [1e308, np.nan, "1"])
def test_absurd_values_are_refused_by_name(name, value):
    with pytest.raises(HarmophaseError) as caught:
        synthesize(**{"psi_m": 2, "n_samples": 10, name: value})
    assert caught.value.parameter == name


@pytest.mark.parametrize("tone", [(1e308, 1), (1, 1e308), (1, -1), (1, 1, np.inf)])
def test_absurd_tones_are_refused(tone):
    with pytest.raises(HarmophaseError, match="tones"):
        Tone(*tone)


@settings(max_examples=300)
@given(
    st.dictionaries(
        st.sampled_from(NUMBERS),
        st.sampled_from([0, 5e-324, 1e-30, 1e-12, -1, 3, 1e6, 1e12, 1e18, 1e30]),
        max_size=3,
    ),
    st.sampled_from([None, 1, 32]),
)
def test_extreme_numbers_give_finite_samples_or_a_refusal(numbers, bits):
    with suppress(HarmophaseError):
        result = synthesize(**{"psi_m": 2, **numbers}, n_samples=5, adc_bits=bits, tones=[Tone(1e12, 1e18)])
        assert np.isfinite(result.samples).all()


@pytest.mark.parametrize("fault", ["light", "low-pass", "AC coupling", "all, DC-coupled", "all, AC-coupled"])
@pytest.mark.parametrize("period", [7.3, 32.37])
def test_a_bench_gives_the_samples_of_the_independent_simulator(fault, period):
    hardware = replace(LINEAR_FAULTS[fault], fringe={2: (0.08, 0.9)}, period=period, dark=0.3, noise=0.0)
    bench, theta, delay = described(hardware)
    tone = Tone(3, 1 / (40 * period), -2 * np.pi * delay / (40 * period))
    expected = hardware.record(hardware.tone(3, 40), periods=100)
    given = {
        "psi_m": hardware.psi_m,
        "theta": theta,
        "samples_per_period": period,
        "phi0": 0.4,
        "tones": [tone],
    }
    samples = synthesize(**given, n_samples=len(expected), bench=bench, dark_offset=0.3).samples
    # At N = 7.3 the simulator's own fine grid aliases a little.
    np.testing.assert_allclose(samples, expected, atol=1e-7 if period > 30 else 2e-4)


@pytest.mark.parametrize("ac_coupling", [0, 0.05, 1e-3, 1e-7])
def test_blocks_join_up_behind_a_filter(ac_coupling):
    bench = Bench(light=[Harmonic(1, 0.1)], response=DetectorResponse([0.3, 0.04], ac_coupling))
    given = {"psi_m": 2, "samples_per_period": 20.3, "tones": [Tone(3, 3e-4)], "noise": 0.1, "bench": bench}
    parts = [
        synthesize(**given, n_samples=n, start_index=at).samples
        for at, n in [(0, 3), (3, 99_997), (10**5, 500)]
    ]
    np.testing.assert_allclose(
        np.concatenate(parts), synthesize(**given, n_samples=100_500).samples, atol=1e-9
    )


def test_a_slow_ac_coupling_starts_settled():
    given = {
        "psi_m": 2,
        "samples_per_period": 20,
        "n_samples": 200,
        "phi0": 0.5,
        "offset": 5,
        "dark_offset": 1,
    }
    coupled = synthesize(**given, bench=Bench(response=DetectorResponse(ac_coupling=1e-8))).samples
    direct = synthesize(**given).samples
    np.testing.assert_allclose(coupled, 1 + direct - direct.mean(), atol=1e-7)


def test_the_dark_offset_is_the_part_of_the_offset_that_the_light_does_not_scale():
    given = {"psi_m": 2, "n_samples": 50, "intensity_modulation": IntensityModulation(0.2, 1.0)}
    lifted = synthesize(**given, offset=5, dark_offset=3).samples
    np.testing.assert_allclose(lifted, 3 + synthesize(**given, offset=2).samples, atol=1e-14)


@pytest.mark.parametrize("fault", ["all, DC-coupled", "all, AC-coupled"])
def test_a_bench_does_not_clip_the_adc(fault):
    bench = described(replace(LINEAR_FAULTS[fault], fringe={2: (0.3, 0.0)}))[0]
    given = {
        "psi_m": 2,
        "n_samples": 20_000,
        "samples_per_period": 20.1,
        "phase_rate": 0.01,
        "dark_offset": -7,
    }
    digital = synthesize(**given, bench=bench, adc_bits=10).samples
    assert 0 < digital.min() < 400 < 600 < digital.max() < 1023


def test_a_fast_phase_is_told_which_algorithm_follows_it():
    given = {"psi_m": 2.63, "samples_per_period": 32, "n_samples": 100}
    assert "Only the algorithm ml" in synthesize(**given, phase_rate=20 / 32).warnings[0].message
    assert "No algorithm" in synthesize(**given, phase_rate=95 / 32).warnings[0].message


@pytest.mark.parametrize("absurd", [{"psi_m": 5000}, {"phase_rate": 1e4}, {"start_index": 10**12}])
def test_a_filter_that_would_take_too_long_is_refused(absurd):
    bench = Bench(response=DetectorResponse([0.1], 1e-12))
    with pytest.raises(HarmophaseError) as caught:
        synthesize(**{"psi_m": 2, "n_samples": 10, "bench": bench} | absurd)
    assert caught.value.code == "too_much_work"
