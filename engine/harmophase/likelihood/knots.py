"""The layout of a tile: knots every few whole samples, and local averages at those knots.

A tile's samples form a matrix with one column for each span between two knots. A sum over a span, and a
polynomial within one, are then matrix products with a basis that all spans share.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import FloatArray

Matrix = NDArray[Any]
"""Samples of a span × spans, in float32 or float64."""

KNOTS_PER_PERIOD = 2
"""Leaves room above half the carrier, so that the phase's band is set by a penalty and not by aliasing."""
NARROW_PERIODS = 2.5
"""A Hann window this wide just separates offset, sine and cosine, and follows the fastest changes."""
LEVEL_PERIODS = 5.0
"""The Hann window for offset and amplitude. It is blind to phase signals from 0.4 of the carrier on."""


@dataclass(frozen=True)
class Knots:
    """Knot k lies half a sample before sample k · spacing.

    `period` is the unit of time in samples: the carrier's period, or a multiple of it for a faint signal.
    """

    period: float
    dtype: type[np.floating[Any]]
    stiffening: float = 1.0
    """By how much the phase's band is narrower than usual, while the windows for the levels stay."""

    @property
    def phase_period(self) -> float:
        """The samples that make one independent value of the phase."""
        return self.period * self.stiffening

    @cached_property
    def spacing(self) -> int:
        return max(1, int(self.period / KNOTS_PER_PERIOD))

    @cached_property
    def places(self) -> FloatArray:
        """Where a span's samples lie between its knots, from 0 to 1."""
        return (np.arange(self.spacing) + 0.5) / self.spacing

    @cached_property
    def narrow(self) -> FloatArray:
        return self._hann(NARROW_PERIODS)

    @cached_property
    def wide(self) -> FloatArray:
        return self._hann(LEVEL_PERIODS)

    def _hann(self, periods: float) -> FloatArray:
        """Weights of the spans around a knot. They give the mean over samples when applied to span sums."""
        width = periods * self.period / self.spacing
        reach = math.ceil(width / 2 - 0.75)
        weights: FloatArray = np.cos(np.pi * (np.arange(-reach, reach) + 0.5) / width) ** 2
        return weights / float(weights.sum() * self.spacing)

    def effective_samples(self, window: FloatArray) -> float:
        """The number of equally weighted samples whose mean is as noisy as the window's."""
        return float(1 / (self.spacing * window @ window))

    def fold(self, values: NDArray[Any]) -> Matrix:
        """Consecutive samples, a whole number of spans, as a matrix."""
        return np.ascontiguousarray(values.reshape(-1, self.spacing).T, dtype=self.dtype)

    def mean(self, window: FloatArray, first: Matrix, second: Matrix | None = None) -> NDArray[Any]:
        """The local mean of a matrix, or of the product of two, at each knot. Beyond the tile all is 0."""
        sums = np.ones(len(first), first.dtype) @ first if second is None else span_dot(first, second)
        return smooth(window, sums)

    def spread(self, at_knots: NDArray[Any]) -> Matrix:
        """Join values at the knots by straight lines."""
        spread: Matrix = self._lines.astype(at_knots.dtype) @ np.array([at_knots[:-1], at_knots[1:]])
        return spread

    @cached_property
    def _lines(self) -> FloatArray:
        return np.stack([1 - self.places, self.places], axis=1)


def span_dot(first: Matrix, second: Matrix) -> NDArray[Any]:
    sums: NDArray[Any] = np.einsum("ls,ls->s", first, second)
    return sums


def smooth(window: FloatArray, span_sums: NDArray[Any]) -> NDArray[Any]:
    """From one value a span to one a knot."""
    reach = len(window) // 2
    return np.convolve(span_sums, window.astype(span_sums.dtype))[reach - 1 : reach + len(span_sums)]


def ratio(numerator: NDArray[Any] | float, denominator: NDArray[Any]) -> NDArray[Any]:
    """A quotient of local means, 0 where a gap has left no samples."""
    if not denominator.min() > 0:
        denominator = np.where(denominator > 0, denominator, np.inf)
    quotient: NDArray[Any] = numerator / denominator
    return quotient
