"""How far a residual is white noise."""

import math
from functools import cached_property

import numpy as np

from harmophase.numerics.splines import Signal

_SEGMENT_PERIODS, _SHORTEST_SEGMENT = 4, 32
"""Long enough to resolve the carrier's harmonics."""
_CHANCE = 4.0
"""Standard deviations by which a spectrum must be uneven before that counts."""
_MEDIAN_SQUARE, _UNEVEN_NOISE = 0.455, 1.4
"""The median of χ² with one degree of freedom; and an allowance for shot noise, which follows the light."""


class ResidualSpectrum:
    """Welch's estimate above half the carrier. Below that, the tracks have taken part of the noise."""

    def __init__(self, residual: Signal, period: float) -> None:
        self._residual = residual
        length = min(max(round(_SEGMENT_PERIODS * period), _SHORTEST_SEGMENT), residual.shape[1])
        segments = residual[:, : residual.shape[1] // length * length].reshape(-1, length)
        power = np.square(np.abs(np.fft.rfft(segments * np.hanning(length + 2)[1:-1]))).mean(axis=0)
        self._power = (power + 1e-300) / (power.mean() + 1e-300)
        self._first, self._averaged = math.ceil(length / period / 2), len(segments)

    @cached_property
    def inflation(self) -> float:
        """So many samples say as much as one of white noise would: Bartlett's 1 + 2 Σ ρ²."""
        ratio = float(np.mean(self._power**2)) / (1 + 1 / self._averaged)
        return max(1.0, ratio / (1 + _CHANCE * math.sqrt(2 / len(self._power)) / self._averaged))

    @cached_property
    def white_share(self) -> float:
        """Of the variance: the floor between any lines, and at most that of a Gaussian of equal median."""
        above = self._power[self._first :]
        median = float(np.median(above)) / (1 - 1 / (9 * self._averaged)) ** 3
        floor = median * (1 + _CHANCE / math.sqrt(self._averaged * len(above)))
        squares = np.square(self._residual[self._residual != 0])
        gaussian = np.median(squares) / _MEDIAN_SQUARE / squares.mean() if len(squares) else 1.0
        return min(floor, _UNEVEN_NOISE * float(gaussian), 1.0)
