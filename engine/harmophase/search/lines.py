"""Candidates for the carrier's frequency.

The square of u(t + lag) − u(t) has spectral lines at the even harmonics of the carrier whatever the phase
does, while the samples' own spectrum may have none. Each strong line is tried as each low even harmonic,
aliased or not; the candidates whose other harmonics are strong too come first.
"""

import math
from dataclasses import dataclass

import numpy as np

from harmophase.arrays import TINY, TURN, FloatArray, IndexArray, wrap

_LINES_A_CANDIDATE, _FEWEST_LINES = 3, 12
_TRIED_HARMONICS = (2, 4, 6)
_SCORED_HARMONICS = np.arange(2, 14, 2)
_SCORE_WEIGHTS = 1 / np.sqrt(_SCORED_HARMONICS)
"""They fall, so that a line counts for more as a second harmonic than as a subharmonic's fourth."""
_LARGEST_SQUARE = 16.0
"""Twice the swing of scaled fringes, squared. The cap keeps a glitch from burying the lines."""
_SAME_LINE = 0.5
"""Bins. Candidates this near have their second harmonics in one peak."""
_LEAST_PROMINENCE = 4.0
"""The highest of 100,000 bins of noise reaches this many times the median."""
_FLOOR_BINS = 64
"""On each side of a line: wide enough for most bins to lie between the sidebands of a tone."""


@dataclass(frozen=True, eq=False)
class LineSpectrum:
    """The root sum of squares, over the lags, of those squares' spectra, as a share of the squares' mean."""

    magnitude: FloatArray
    step: int
    """The record's samples from one transformed value to the next."""

    @classmethod
    def of(cls, values: FloatArray, lags: IndexArray, stride: int, block: int = 1) -> "LineSpectrum":
        """From every `stride`-th sample of a record. The squares are summed in blocks of `block`."""
        from scipy import fft

        length = (len(values) - lags[-1]) // block
        used, squares, means = length * block, np.empty((len(lags), length), np.float32), []
        for row, lag in zip(squares, lags.tolist(), strict=True):
            square = np.minimum(np.square(values[lag : lag + used] - values[:used]), _LARGEST_SQUARE)
            known = np.isfinite(square)
            means.append(square.sum(where=known) / max(np.count_nonzero(known), 1))
            square = np.where(known, square - means[-1], 0)
            row[:] = square.reshape(length, block) @ np.ones(block)
        spectra = fft.rfft(squares * np.hanning(length).astype(np.float32), fft.next_fast_len(length) * 2)
        power = (spectra.real**2 + spectra.imag**2).sum(axis=0, dtype=np.float64)
        return cls(np.sqrt(power) * 4 / (used * math.hypot(*means) + TINY), stride * block)

    @property
    def _size(self) -> int:
        return 2 * (len(self.magnitude) - 1)

    def candidates(self, low: float, high: float, count: int) -> list[float]:
        """Up to `count` periods between `low` and `high` samples of the record, likeliest first."""
        size, slowest, fastest = self._size, self.step / high, self.step / low
        lines = self._strongest_lines(size * slowest, max(_FEWEST_LINES, _LINES_A_CANDIDATE * count)) / size
        frequencies = np.concatenate(
            [
                (turns + sign * lines) / harmonic
                for harmonic in _TRIED_HARMONICS
                for turns in range(harmonic // 2)
                for sign in (1, -1)
            ]
        )
        frequencies = frequencies[(frequencies >= slowest) & (frequencies <= fastest)]
        teeth = self._bins(np.outer(frequencies, _SCORED_HARMONICS))
        scores = np.interp(teeth, np.arange(len(self.magnitude)), self.magnitude) @ _SCORE_WEIGHTS
        chosen: list[float] = []
        for frequency in frequencies[np.argsort(-scores, kind="stable")].tolist():
            if len(chosen) < count and all(abs(frequency - other) * size > _SAME_LINE for other in chosen):
                chosen.append(frequency)
        return [self.step / frequency for frequency in chosen]

    def stands_out(self, period: float, least_depth: float) -> bool:
        """Whether one of a carrier's first even lines is this deep, and far above the spectrum around it."""
        for line in self._bins(np.array(_TRIED_HARMONICS) * self.step / period).round().astype(int).tolist():
            around = self.magnitude[max(line - _FLOOR_BINS, 0) : line + _FLOOR_BINS + 1]
            if self.magnitude[line] > max(least_depth, _LEAST_PROMINENCE * np.median(around)):
                return True
        return False

    def _bins(self, frequencies: FloatArray) -> FloatArray:
        """Where frequencies, in turns a step, appear once they have aliased."""
        return np.abs(wrap(TURN * frequencies)) * (self._size / TURN)

    def _strongest_lines(self, lowest: float, count: int) -> FloatArray:
        """The peaks' positions in bins, by a parabola through the logarithm."""
        level = np.log(np.pad(self.magnitude, 1, mode="reflect") + TINY)
        before, here, after = level[:-2], level[1:-1], level[2:]
        peaks = np.flatnonzero((here > before) & (here >= after))
        peaks = peaks[peaks >= lowest]
        peaks = peaks[np.argsort(-here[peaks])[:count]]
        curvature = (before + after - 2 * here)[peaks]
        positions: FloatArray = peaks + (before - after)[peaks] / (2 * curvature - TINY)
        return positions


def spaced_lags(shortest: float, longest: float, count: int) -> IndexArray:
    """Up to `count` whole lags in geometric steps."""
    return np.unique(np.geomspace(max(1, shortest), max(2, longest), count).round().astype(np.int64))
