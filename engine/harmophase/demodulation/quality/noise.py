"""The phase's noise, from the amplitude's: noise of any colour moves the sums in both directions alike."""

import math

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, wrap
from harmophase.demodulation.quality.screening import Screening
from harmophase.demodulation.quality.sensitivity import Sensitivity
from harmophase.demodulation.sweep import Trace

ANY_PHASE = math.pi / math.sqrt(3)
"""The RMS error of a phase of which nothing is known."""
_MEAN_TO_RMS = math.sqrt(math.pi / 2)
_ORIENTATIONS = np.array([0.17, 0.5, 0.83])[:, None]
"""Where in a segment the phase is read to tell how the noise divides between amplitude and phase."""
_WANDER_POINTS, _WANDER_SEGMENTS = 8, 4
"""The amplitude's wander is read at so many windows of a segment, and over so many segments."""


def amplitude_noise(screening: Screening, sensitivity: Sensitivity) -> FloatArray:
    """Each segment's RMS ÷ Um; NaN where it has too few windows."""
    return screening.roughness * (_MEAN_TO_RMS / sensitivity.second_difference)


def phase_noise(
    trace: Trace, screening: Screening, sensitivity: Sensitivity, left_out: BoolArray | None = None
) -> FloatArray:
    """Each segment's RMS in radians; NaN where it has too few windows."""
    edges = screening.edges
    if trace.estimate is not None:
        squares = np.nan_to_num(np.minimum(trace.estimate.standard_error, ANY_PHASE)) ** 2
        squares = squares if left_out is None else squares * ~left_out
        return np.sqrt(np.add.reduceat(squares, edges[:-1]) / np.maximum(screening.counts, 1))
    read = (edges[:-1] + _ORIENTATIONS * (edges[1:] - edges[:-1])).astype(np.int64)
    cosines = np.cos(wrap(2 * trace.phase[read] + np.angle(sensitivity.anisotropy)).astype(np.float32))
    cosines[np.isnan(cosines)] = 0
    excess = cosines.sum(axis=0) * (abs(sensitivity.anisotropy) / len(read))
    noise: FloatArray = amplitude_noise(screening, sensitivity) * np.sqrt((1 + excess) / (1 - excess))
    return np.minimum(noise, ANY_PHASE)


def amplitude_wander(trace: Trace, screening: Screening, left_out: BoolArray | None) -> FloatArray:
    """Around each segment, the variance of ln Um: its noise, and changes too slow for a second difference."""
    edges, count = screening.edges, len(screening.counts)
    places = (np.arange(_WANDER_POINTS)[:, None] + 0.5) / _WANDER_POINTS
    read = (edges[:-1] + places * (edges[1:] - edges[:-1])).astype(np.int64)
    usable = (trace.amplitude[read] > 0) & (left_out is None or ~left_out[read])
    levels = np.log(np.where(usable, trace.amplitude[read], screening.amplitude))
    length = min(_WANDER_SEGMENTS, count)
    mean, square = (
        np.correlate(each.mean(axis=0), np.full(length, 1 / length)) for each in (levels, levels**2)
    )
    variance: FloatArray = (square - mean**2).take(np.arange(count) - length // 2, mode="clip")
    return variance
