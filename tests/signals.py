"""Test signals written straight from the model, independent of the engine's own synthesis."""

from fractions import Fraction

import numpy as np


def fringe(
    phase, count, psi_m, period=4, theta=0.0, *, start=0, offset=2.0, amplitude=1.0, noise=0.0, seed=0
):
    """Samples for `phase`, a function of the index counted from the first sample."""
    index = np.arange(count)
    carrier = 2 * np.pi * (index / period + float(Fraction(start) / Fraction(period) % 1)) + theta
    ideal = np.cos(phase(index) + psi_m * np.sin(carrier))
    return offset + amplitude * (ideal + noise * np.random.default_rng(seed).standard_normal(count))


def tone(amplitude, samples_per_cycle, mean=0.3):
    return lambda index: mean + amplitude * np.sin(2 * np.pi * index / samples_per_cycle)


def ramp(rate, start=0.3):
    return lambda index: start + rate * index


def codes(result):
    return {warning.code for warning in result.warnings}
