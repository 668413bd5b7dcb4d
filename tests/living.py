"""Records as a sensor in the field gives them: a wandering phase with sound, in flickering and fading light.

Like `tests.simulator`, this shares no code with the product. Frequencies are fractions of the carrier's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from tests.simulator import TURN, Hardware

PERIODS = 2500
WANDER, WANDER_BAND = 3.0, 0.003
SOUND, SOUND_BAND = 0.1, 0.1
FLICKER, FLICKER_BAND = 0.03, 0.05
DEEPEST_FADE, FADE_PERIODS = 0.3, (300, 1500)
HUM, HUM_BAND = 0.05, (1 / 200, 1 / 20)
_KNOTS = 4
"""A period. A cubic through them follows the fastest sound to a millionth of its size."""
_SHORTEST_CYCLE = 4096
"""Periods after which a random course repeats, at the least. Its slowest band then holds a dozen lines."""


@dataclass(frozen=True, eq=False)
class Living:
    samples: np.ndarray
    phase: CubicSpline
    """A function of the sample index."""
    hardware: Hardware
    """The true modulation and bench."""


def random_course(rng, period, periods, band, rms, falling=False):
    """Gaussian noise up to `band`, as a function of the sample index: white, or with a power of 1/f."""
    margin = 8 * _KNOTS
    count = round(periods * _KNOTS) + 2 * margin
    size = fft.next_fast_len(max(count, _SHORTEST_CYCLE * _KNOTS), real=True)
    frequency = fft.rfftfreq(size, 1 / _KNOTS)[1:]
    gain = np.append(0, (frequency < band) / (np.sqrt(frequency) if falling else 1))
    values = fft.irfft(fft.rfft(rng.standard_normal(size)) * gain, size)
    return CubicSpline((np.arange(count) - margin) * period / _KNOTS, rms * values[:count] / values.std())


def living_phase(rng, period, periods):
    wander = random_course(rng, period, periods, WANDER_BAND, WANDER)
    sound = random_course(rng, period, periods, SOUND_BAND, SOUND)
    return CubicSpline(wander.x, wander(wander.x) + sound(wander.x))


def living_light(rng, period, periods):
    """The keywords of `Hardware.record` for flicker, fading and hum, each of a size from 0 up."""
    flicker = random_course(rng, period, periods, FLICKER_BAND, rng.uniform(0, FLICKER), falling=True)
    depth, fade_rate = rng.uniform(0, 1 - DEEPEST_FADE), TURN / (period * rng.uniform(*FADE_PERIODS))
    hum, hum_rate = rng.uniform(0, HUM), TURN * rng.uniform(*HUM_BAND) / period
    fade_lag, hum_lag = rng.uniform(0, TURN, 2)
    return {
        "source": lambda index: 1 + flicker(index),
        "contrast": lambda index: 1 - depth * (1 + np.cos(fade_rate * index + fade_lag)) / 2,
        "hum": lambda index: hum * np.sin(hum_rate * index + hum_lag),
    }


def living_hardware(rng):
    def term(order, largest):
        return {order: (rng.uniform(0, largest), rng.uniform(0, TURN))}

    return Hardware(
        period=rng.uniform(20, 40),
        psi_m=rng.uniform(2, 3.4),
        theta=rng.uniform(-np.pi, np.pi),
        offset=rng.uniform(1.1, 2),
        drive=term(2, 0.02),
        fringe=term(2, 0.02),
        light=term(1, 0.05),
    )


def living(seed, *, faultless=False, periods=PERIODS, **changes):
    """The record of this seed. `faultless` and `changes` of the `Hardware` leave all else as it is."""
    rng = np.random.default_rng(seed)
    hardware = living_hardware(rng)
    hardware = replace(hardware.without_faults() if faultless else hardware, **changes)
    phase, light = living_phase(rng, hardware.period, periods), living_light(rng, hardware.period, periods)
    return Living(hardware.record(phase, periods, rng.integers(2**32), **light), phase, hardware)
