import numpy as np
import pytest

from harmophase.problems import HarmophaseError
from harmophase.spectra import spectrum
from tests.signals import codes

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
