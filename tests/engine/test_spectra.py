import pickle
from dataclasses import replace

import numpy as np
import pytest

from harmophase.demodulation import demodulate
from harmophase.problems import HarmophaseError
from harmophase.spectra import spectrum
from tests.signals import codes, fringe

RATE = 4000.0


def sine(amplitude, frequency, count, phase=0.4):
    return amplitude * np.sin(2 * np.pi * frequency * np.arange(count) / RATE + phase)


def noise(sigma, count, seed=0):
    return sigma * np.random.default_rng(seed).standard_normal(count)


def test_white_noise_has_its_density_beside_a_large_tone():
    result = spectrum(noise(1e-5, 200_000) + sine(3, 41.3, 200_000), RATE)
    floor = result.asd[result.frequency > 200]
    assert np.sqrt(np.mean(floor**2)) == pytest.approx(1e-5 / np.sqrt(RATE / 2), rel=0.02)
    assert np.sum(result.asd**2) * result.frequency[1] == pytest.approx(3**2 / 2, rel=0.01)


@pytest.mark.parametrize(("frequency", "count"), [(40.0, 997), (123.456, 20_000), (9.1, 1000), (601.7, 300)])
@pytest.mark.parametrize("phase", [0, 0.8, 1.6])
def test_tone_figures(frequency, count, phase):
    harmonics = sine(2e-3, 2 * frequency, count) + sine(1e-3, 3 * frequency, count, 2)
    drift = 100 + 1e-3 * np.arange(count)
    tone = spectrum(sine(2, frequency, count, phase) + harmonics + drift + noise(2e-5, count), RATE).tone
    assert tone.frequency == pytest.approx(frequency, rel=1e-5)
    assert tone.amplitude == pytest.approx(2, rel=1e-4)
    assert tone.thd_db == pytest.approx(10 * np.log10(5e-6 / 4), abs=0.05)
    assert tone.sinad_db == pytest.approx(-10 * np.log10((5e-6 + 8e-10) / 4), abs=0.05)


def test_sinad_counts_noise_and_thd_does_not():
    tone = spectrum(sine(1, 77.7, 50_000) + noise(1e-3, 50_000), RATE).tone
    assert tone.sinad_db == pytest.approx(10 * np.log10(0.5 / 1e-6), abs=0.1)
    assert tone.thd_db < -85


def test_a_pure_tone_shows_no_distortion_of_the_analysis():
    assert spectrum(sine(1, 200.3, 2000), RATE).tone.thd_db < -200


@pytest.mark.parametrize("seed", range(8))
def test_a_tone_is_found_above_a_larger_drift(seed):
    tone = spectrum(np.cumsum(noise(0.01, 20_000, seed)) + sine(0.05, 310, 20_000), RATE).tone
    assert tone.frequency == pytest.approx(310, abs=0.2)


@pytest.mark.parametrize("phase", [noise(1, 5000), np.full(500, 0.3), np.zeros(500), 0.01 * np.arange(500)])
def test_no_tone_is_invented(phase):
    result = spectrum(phase, RATE)
    assert result.tone is None
    assert codes(result) == {"no_tone"}


def test_gaps_leave_the_longest_stretch():
    phase = sine(1, 100, 4000)
    phase[500] = np.nan
    result = spectrum(phase, RATE)
    assert result.tone.amplitude == pytest.approx(1)
    assert "501 to 3999" in result.warnings[0].message


def test_too_short():
    with pytest.raises(HarmophaseError, match="longer record"):
        spectrum(np.ones(10), RATE)


def demodulated(phase, period=32.37, psi_m=2.63, theta=0.3, periods=1200, sigma=0.0, **options):
    """At a carrier of 1 Hz."""
    samples = fringe(
        lambda index: phase(index / period), int(periods * period), psi_m, period, theta, noise=sigma
    )
    return demodulate(
        samples, psi_m=psi_m, theta=theta, samples_per_period=period, sample_rate=period, **options
    )


def swing(amplitude, frequency, centre=0.0, drift=0.0):
    return lambda time: centre + drift * time + amplitude * np.sin(2 * np.pi * frequency * time)


FOUR = {"period": 4, "psi_m": 1.9, "theta": 0.0}
SETTINGS = [
    {"algorithm": "4+1", **FOUR},
    {"algorithm": "ols4", **FOUR},
    {"algorithm": "compensated", **FOUR | {"period": 4.000001, "theta": 0.2}},
    {"algorithm": "compensated", "period": 7.31},
    {"algorithm": "compensated", "order": 4},
    *({"algorithm": name} for name in ("ols", "compensated", "pgc", "robust")),
]


@pytest.mark.parametrize("setting", SETTINGS, ids=lambda setting: "-".join(map(str, setting.values())))
def test_a_fast_tone_has_its_true_amplitude_at_any_working_point(setting):
    for amplitude, centre, drift in [(0.01, 0.0, 0.0), (0.01, 1.2, 0.0), (0.01, 0.0, 0.02), (0.5, 0.7, 0.0)]:
        result = demodulated(swing(amplitude, 0.397, centre, drift), **setting)
        assert spectrum(result).tone.amplitude == pytest.approx(amplitude, rel=0.003)
        assert spectrum(result.phase, result.output_rate).tone.amplitude < 0.985 * amplitude


def test_the_density_holds_a_fast_tone_s_true_power():
    found = spectrum(demodulated(swing(0.01, 0.37, 0.5)))
    assert np.sum(found.asd**2) * found.frequency[1] == pytest.approx(0.01**2 / 2, rel=0.005)


def test_the_main_tone_is_the_one_that_was_largest_before_the_algorithm():
    result = demodulated(lambda time: swing(0.0100, 0.4)(time) + swing(0.0095, 0.031)(time))
    assert spectrum(result).tone.frequency == pytest.approx(0.4, abs=1e-4)
    assert spectrum(result.phase, result.output_rate).tone.frequency == pytest.approx(0.031, abs=1e-4)


def test_a_harmonic_is_corrected_at_its_own_frequency():
    result = demodulated(lambda time: swing(0.01, 0.131)(time) + swing(0.001, 0.393)(time))
    tone = spectrum(result).tone
    assert (tone.thd_db, tone.sinad_db) == pytest.approx((-20, 20), abs=0.05)


@pytest.mark.parametrize("segment_length", [32, 256])
def test_decimation_s_edge_is_divided_out(segment_length):
    options = {"period": 8, "periods": 40_000, "decimate": 10}
    assert spectrum(demodulated(swing(0.01, 0.043), **options)).tone.amplitude == pytest.approx(
        0.01, rel=1e-3
    )
    found = spectrum(
        demodulated(swing(0, 0, drift=0.01), sigma=1e-3, **options), segment_length=segment_length
    )
    flat, edge = (
        found.asd[(found.frequency > low) & (found.frequency < low + 0.01)] for low in (0.015, 0.036)
    )
    assert np.sqrt(np.mean(edge**2) / np.mean(flat**2)) == pytest.approx(1, abs=0.1)


def test_a_tone_that_decimation_all_but_removes_is_warned_of():
    assert codes(spectrum(demodulated(swing(0.01, 0.049), period=8, periods=4000, decimate=10))) == {
        "tone_beyond_bandwidth"
    }


def test_a_result_s_channel_and_rate():
    samples = np.stack([fringe(lambda index, a=a: a * np.sin(index / 9), 4000, 1.9) for a in (0.1, 0.2)])
    result = demodulate(samples, psi_m=1.9)
    assert spectrum(pickle.loads(pickle.dumps(result)), channel=1).tone.amplitude == pytest.approx(
        0.2, rel=1e-3
    )
    assert codes(spectrum(replace(result, responses=()), channel=0)) == {"response_unknown"}
    for call, parameter in [
        (lambda: spectrum(result), "phase"),
        (lambda: spectrum(result, channel=2), "channel"),
        (lambda: spectrum(result, 1.0, channel=0), "rate"),
        (lambda: spectrum(result.phase[0]), "rate"),
    ]:
        with pytest.raises(HarmophaseError) as caught:
            call()
        assert caught.value.parameter == parameter
