"""Take the noise out of the segments' phases, and keep the carrier's wander in them.

At each segment a parabola is fitted over several widths. Wider fits have less noise and more bias, so the
widest is taken whose confidence interval still meets those of all narrower ones (the rule of intersecting
confidence intervals).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harmophase.arrays import FloatArray, wrap

HALF_WIDTHS = (2, 6, 16, 40)
"""In segments. A stream waits for the widest."""
_CONFIDENCE = 1.5
"""Standard errors on each side. Noise alone then parts two neighbouring widths once in 250 segments."""
_RIDGE = np.diag([1e-13, 1e-9, 1e-9])
"""Lets a fit with fewer than three phases fall back to a line or a constant."""
_MEDIAN_TO_SIGMA = 1.4826


class Smoothed(NamedTuple):
    phase: FloatArray
    slope: FloatArray
    """Radians a segment."""
    standard_error: FloatArray


def smooth(phase: FloatArray, scatter: FloatArray) -> Smoothed:
    """From unwrapped phases, NaN where there is none, and the standard error of each."""
    known = ~np.isnan(phase)
    weights, values = known.astype(np.float64), np.where(known, phase, 0.0)
    fits = np.array([_parabolas(values, weights, half_width) for half_width in HALF_WIDTHS])
    fits[:, 2] *= scatter
    value, reach = fits[:, 0], _CONFIDENCE * fits[:, 2]
    meet = np.maximum.accumulate(value - reach) <= np.minimum.accumulate(value + reach)
    return Smoothed(*fits[meet.sum(axis=0) - 1, :, np.arange(len(phase))].T)


def _parabolas(values: FloatArray, weights: FloatArray, half_width: int) -> FloatArray:
    """The value, the slope and the value's standard error for phases of unit variance."""
    time = np.linspace(1, -1, 2 * half_width + 1)

    def moments(series: FloatArray, count: int) -> FloatArray:
        return np.array([np.convolve(series, time**power)[half_width:-half_width] for power in range(count)])

    normal = moments(weights, 5).T[:, np.add.outer(range(3), range(3))] + _RIDGE
    # Nearly all fits have every phase, and so share their normal equations.
    new = np.concatenate([[True], (normal[1:] != normal[:-1]).any(axis=(1, 2))])
    inverse = np.linalg.inv(normal[new])[np.cumsum(new) - 1]
    value, slope = np.einsum("kij,jk->ik", inverse[:, :2], moments(values, 3))
    return np.array([value, slope / half_width, np.sqrt(np.abs(inverse[:, 0, 0]))])


def roughness(phase: FloatArray) -> FloatArray:
    """Values whose median is the phases' standard error: third differences, which ignore a smooth wander."""
    third = wrap(np.diff(phase, 3))
    return np.abs(third) * (_MEDIAN_TO_SIGMA / math.sqrt(math.comb(6, 3)))


def running_median(values: FloatArray, reach: int) -> FloatArray:
    """Of the known values within `reach` on each side; NaN where there is none."""
    nearby = np.sort(sliding_window_view(np.pad(values, reach, constant_values=np.nan), 2 * reach + 1))
    known = np.convolve(~np.isnan(values), np.ones(2 * reach + 1, dtype=np.int64))[reach:-reach]
    median: FloatArray = nearby[np.arange(len(values)), np.maximum(known - 1, 0) // 2]
    return median
