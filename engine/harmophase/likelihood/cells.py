"""The tracks φ, U0 and Um as splines, on cells of about two periods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from harmophase.arrays import TURN, FloatArray
from harmophase.model.parameters import SPUR, Term
from harmophase.numerics.splines import Signal, Spline, degrees_of_freedom
from harmophase.numerics.tracks import TrackSpace, track_space

PHASE, LEVEL = Spline(degree=5, spans=3, order=4), Spline(degree=2, spans=1, order=2)
SPLINES = (PHASE, LEVEL, LEVEL)
_SPANS_A_PERIOD, _LEAST_SPACING = 1.5, 2
"""This leaves room above half the carrier, so that the penalty sets the phase's band, not aliasing."""
BLOCKS = 8
"""A long span is made of so many equal blocks, whose sums are enough to find a slow rate."""
_FEWEST_SAMPLES = 4
"""A period needs so many for the full band."""
WINDOW_PERIODS = 2.5
"""A Hann window this wide just separates offset, sine and cosine, and follows the fastest changes."""
_FLOAT32_ANGLE = 4 * TURN
"""A phase that runs further within one cell loses its turns sample by sample, before it is rounded."""
_HEADROOM = 1e10
"""Above the smallest number, so that no quotient overflows."""


class Tracks(NamedTuple):
    """Stretches × coefficients."""

    phase: FloatArray
    offset: FloatArray
    amplitude: FloatArray


class Bandwidths(NamedTuple):
    """Where each track's gain is one half, ÷ the carrier's frequency. Levels without any are steady."""

    phase: float
    levels: float
    beams: float = 0.25
    """Of the quadratures of any further beams."""


SPUR_BAND = 0.12
"""A narrower band for a spur's quadratures would save little noise, and need a longer margin."""
FULL_BAND = Bandwidths(phase=0.55, levels=0.2)
"""The phase has the noise of one value a period. The levels follow flicker up to 0.05 within 0.4 %."""


@dataclass(frozen=True)
class Cells:
    """`period` is the unit of time in samples: the carrier's period, or a multiple of it for a faint signal.

    The *knots* are the ends of the phase's spans. Knot k lies half a sample before sample k · `spacing`.
    """

    period: float

    @cached_property
    def spacing(self) -> int:
        spacing = max(_LEAST_SPACING, round(self.period / _SPANS_A_PERIOD))
        return spacing - spacing % BLOCKS * (spacing > BLOCKS**2 / 2)

    @property
    def length(self) -> int:
        return PHASE.spans * self.spacing

    def space(self, dtype: Any, tracks: int = len(SPLINES), quadratures: int = 0) -> TrackSpace:
        return track_space(SPLINES[:tracks] + (PHASE,) * quadratures, self.spacing, np.dtype(dtype))

    def cycles(self, bandwidth: float) -> float:
        """In a cell. At the fewest samples a period, the bands narrow with the splines."""
        return bandwidth * self.length / max(self.period, _FEWEST_SAMPLES)

    def stiffness(self, spline: Spline, bandwidth: float) -> float:
        """λ ÷ the information in a cell."""
        return _stiffness(spline, self.cycles(bandwidth))

    def stiffnesses(self, bandwidths: Bandwidths, sources: Sequence[Term] = ()) -> list[float]:
        """For each track that is not steady."""
        return [self.stiffness(*each) for each in _moving(bandwidths, sources)]

    def freedoms(self, bandwidths: Bandwidths, cells: int, sources: Sequence[Term] = ()) -> float:
        """What the tracks take from the residual of a stretch: a smoother S takes 2 tr S − tr S²."""
        total = 0.0
        for spline, band in _moving(bandwidths, sources):
            once, twice = (degrees_of_freedom(spline, self.cycles(band), power) for power in (1, 2))
            total += max(cells * (2 * once - twice) + spline.order / 2, spline.order)
        return total

    def phase_values(self, phase: FloatArray, dtype: Any) -> Signal:
        """At every sample, up to whole turns in each cell, which keeps float32 precise however far φ runs."""
        local = PHASE.by_cell(phase)
        local = local - TURN * np.rint(local[..., PHASE.reach // 2, None] / TURN)
        if dtype == np.float64 or np.abs(local[..., 0]).max() < _FLOAT32_ANGLE:
            return self.space(dtype).values(0, local)
        values = self.space(np.float64).values(0, local)
        return (values - TURN * np.rint(values / TURN)).astype(dtype)

    def level_values(self, level: FloatArray, dtype: Any) -> Signal:
        return self.space(dtype).values(1, LEVEL.by_cell(level))

    @cached_property
    def window(self) -> FloatArray:
        """Weights of the spans around a knot, which give the mean over samples from the spans' sums."""
        width = WINDOW_PERIODS * self.period / self.spacing
        reach = math.ceil(width / 2 - 0.75)
        weights: FloatArray = np.cos(np.pi * (np.arange(-reach, reach) + 0.5) / width) ** 2
        return weights / float(weights.sum() * self.spacing)

    def local_mean(self, values: Signal) -> Signal:
        """Stretches × knots: the mean in `window`. Beyond a stretch all is 0."""
        spans, reach = values.shape[1] // self.spacing, len(self.window) // 2
        sums = np.zeros((len(values), spans + 2 * reach), values.dtype)
        sums[:, reach:-reach] = values.reshape(len(values), spans, -1) @ np.ones(self.spacing, values.dtype)
        means = np.convolve(sums.reshape(-1), self.window.astype(values.dtype))[2 * reach - 1 :]
        return means.reshape(sums.shape)[:, : spans + 1]


_stiffness = lru_cache(maxsize=256)(Spline.stiffness)


def quadrature_bands(beams: float, sources: Sequence[Term]) -> list[float]:
    """Of each source's X and Y."""
    return [SPUR_BAND if term.family is SPUR else beams for term in sources for _ in "XY"]


def _moving(bandwidths: Bandwidths, sources: Sequence[Term]) -> list[tuple[Spline, float]]:
    bands = (bandwidths.phase, bandwidths.levels, bandwidths.levels)
    own = [(spline, band) for spline, band in zip(SPLINES, bands, strict=True) if band]
    return own + [(PHASE, band) for band in quadrature_bands(bandwidths.beams, sources)]


def ratio(numerator: Any, denominator: Signal) -> Signal:
    """A quotient of local means, 0 where a gap has left no samples."""
    least = np.finfo(denominator.dtype).tiny * _HEADROOM
    if not denominator.min() > least:
        denominator = np.where(denominator > least, denominator, np.inf)
    quotient: Signal = numerator / denominator
    return quotient
