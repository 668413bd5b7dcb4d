"""The step across an event, against tracks whose true step is known."""

import numpy as np
import pytest

from harmophase.demodulation.quality.bridge import SIDE, Bridge, sides

COURSES = {
    "still": lambda time, rng: 0 * time + rng.normal(),
    "ramp": lambda time, rng: rng.normal() * time,
    "lively": lambda time, rng: 0.4 * np.sin(0.5 * time + rng.uniform(0, 7)),
}


def bridged(course, step, gap=4, noise=1e-2, events=200):
    rng = np.random.default_rng(0)
    windows = sides(np.full(events, 50), np.full(events, 49 + gap))
    tracks = np.array([COURSES[course](each, rng) for each in windows]) + step * (windows > 50)
    tracks += rng.normal(0, noise, tracks.shape)
    return Bridge(tracks[None], windows, np.ones(windows.shape, dtype=bool), np.zeros(events))


@pytest.mark.parametrize("course", COURSES)
def test_the_step_is_measured_within_its_standard_error(course):
    found = bridged(course, 0.7)
    assert np.std((found.step - 0.7) / found.error) == pytest.approx(0.9, abs=0.35)


@pytest.mark.parametrize("course", COURSES)
def test_only_a_real_step_gains_score(course):
    none, real = (
        each.joined(0, np.zeros(200)) - each.free[0] for each in (bridged(course, 0), bridged(course, 2))
    )
    assert none.max() < 14 < np.quantile(real, 0.05)


def test_a_lively_phase_and_a_long_gap_each_widen_the_error():
    still, lively, long = (
        np.median(bridged(*each).error) for each in (("still", 0), ("lively", 0), ("lively", 0, 30))
    )
    assert 2 * still < lively < long / 2


def test_an_event_at_the_end_is_not_spanned():
    windows = sides(np.array([50, 50]), np.array([53, 53]))
    known = np.arange(2 * SIDE) < np.array([[SIDE + 3], [SIDE + 4]])
    assert Bridge(np.zeros((1, 2, 2 * SIDE)), windows, known, np.zeros(2)).spanned.tolist() == [False, True]
