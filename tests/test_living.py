"""Living records hold what they are said to hold."""

import numpy as np
import pytest
from scipy import signal

from tests.living import living, living_light, living_phase


def test_a_faultless_twin_differs_only_by_its_faults():
    faulty, twin = (living(3, periods=100, faultless=each) for each in (False, True))
    assert twin.hardware == faulty.hardware.without_faults() != faulty.hardware
    np.testing.assert_array_equal(twin.phase(np.arange(2000)), faulty.phase(np.arange(2000)))
    assert 1e-3 < np.std(twin.samples - faulty.samples) < 0.1
    quiet = living(3, periods=100, noise=0)
    assert np.std(quiet.samples - faulty.samples) == pytest.approx(1e-3, rel=0.05)


def test_the_phase_has_its_wander_and_its_sound():
    phase = living_phase(np.random.default_rng(0), 20, 20_000)(20 * np.arange(20_000))
    frequency, density = signal.welch(phase, window="blackmanharris", nperseg=4096)
    assert phase.std() == pytest.approx(3, rel=0.02)
    assert np.sqrt(0.1 * density[(frequency > 0.006) & (frequency < 0.095)].mean()) == pytest.approx(
        0.1, rel=0.05
    )
    assert density[frequency > 0.11].max() < 1e-8


def test_the_light_reaches_its_stated_sizes_and_no_more():
    index = 20.0 * np.arange(2500)
    lights = [living_light(np.random.default_rng(seed), 20, 2500) for seed in range(60)]
    assert max(each["source"](index).std() for each in lights) == pytest.approx(0.03, rel=0.15)
    assert 0.3 <= min(each["contrast"](index).min() for each in lights) < 0.35
    assert 0.045 < max(each["hum"](index).max() for each in lights) <= 0.05
