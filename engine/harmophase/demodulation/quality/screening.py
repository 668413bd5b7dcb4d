"""The look at every window: do its amplitude, offset and phase continue those of its neighbours?

Whatever disturbs a window's sums moves all three. Differences of a high order remove their smooth course and
leave the noise, against which a disturbance stands out.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import ANY_ANGLE, TINY, BoolArray, FloatArray, IndexArray, or_zero, tiles
from harmophase.demodulation.quality.sensitivity import Sensitivity
from harmophase.demodulation.sweep import Trace

SEGMENT = 64
"""Windows that share their statistics. They give the noise to about 13 %."""
AMPLITUDE, OFFSET, PHASE, MISFIT = range(4)
"""The witnesses: second differences of the levels and of `ml`'s misfit, and the phase's fourth difference."""
_STEP, _LEVEL = -2, -1
"""The rows of a segment's summary behind those of the witnesses: the phase's steps, and the amplitude."""
_REACH = 2
"""Windows on each side that enter a fourth difference."""
_PIECE = 1024
"""Segments whose differences stay in the cache together."""
_LARGEST_MISFIT = 1e6
_OUTLIER = 9.0
"""Times a witness's mean size nearby. That is 7σ of Gaussian noise."""
_ONSET = 5.0
"""A disturbance that goes on must stand out so many times more from the quiet on its one side."""
_LEAST_LEVEL_CHANGE = 0.01
"""Of Um. A smaller outlier of a level stands for a phase error far below any that is warned of."""
_LEAST_PHASE_CHANGE, _LEAST_KINK = 0.04, 1e-4
_NEAR_MIRROR = 0.1
"""Radians from a multiple of π. There a negation hardly moves the phase, so the least kink counts."""
_MEDIAN_TO_MEAN = 1.4
"""1.18 for Gaussian noise, and an allowance for the scatter of a median of few values."""
_UNUSUAL, _NEARLY, _SLOW_STEP = 1.6, 0.85, 0.05
"""A stream looks closer at this times the extremes so far, or this share of an outlier; but not at steps of
fewer radians."""
_MEAN_TO_RMS = math.sqrt(math.pi / 2)
_ORIENTATIONS = np.array([0.17, 0.5, 0.83])[:, None]
"""Where in a segment the phase is read to tell how the noise divides between amplitude and phase."""
_ONES = np.ones(SEGMENT, dtype=np.float32)


@dataclass(eq=False)
class Screening:
    """What the windows of a trace show. Unless said otherwise, an array is channels × segments."""

    trace: Trace
    sensitivity: Sensitivity
    edges: IndexArray
    """Segment s holds the windows from `edges[s]` up to `edges[s + 1]`."""
    counts: FloatArray
    """Its windows that have a phase."""
    means: FloatArray
    """The mean size of each witness and of the phase's steps, and the mean amplitude."""
    peaks: FloatArray
    measured: BoolArray
    """Whether there are windows enough for a second difference."""
    left_out: BoolArray | None = None
    """Channels × windows: those that do not enter the statistics."""

    @cached_property
    def amplitude(self) -> FloatArray:
        """In the trace's unit."""
        amplitude: FloatArray = np.maximum(self.means[_LEVEL], np.finfo(np.float32).tiny, dtype=np.float64)
        return amplitude

    @property
    def mean_step(self) -> FloatArray:
        steps: FloatArray = self.means[_STEP]
        return steps

    @property
    def largest_step(self) -> FloatArray:
        steps: FloatArray = self.peaks[_STEP]
        return steps

    @cached_property
    def amplitude_noise(self) -> FloatArray:
        """RMS ÷ Um; NaN where it is not `measured`."""
        size = self.means[AMPLITUDE] * (_MEAN_TO_RMS / self.sensitivity.second_difference)
        return np.where(self.measured, size / self.amplitude, np.nan)

    @cached_property
    def noise(self) -> FloatArray:
        """The phase's RMS in radians. Noise of any colour moves the sums in both directions alike."""
        edges, trace, anisotropy = self.edges, self.trace, self.sensitivity.anisotropy
        if trace.estimate is not None:
            squares = np.minimum(trace.estimate.standard_error, ANY_ANGLE) ** 2
            known = ~np.isnan(squares)
            weights = known if self.left_out is None else known * np.where(self.left_out, 1e-30, 1)
            return np.sqrt(
                segment_sums(or_zero(squares) * weights, edges) / (segment_sums(weights, edges) + TINY)
            )
        read = (edges[:-1] + _ORIENTATIONS * (edges[1:] - edges[:-1])).astype(np.int64)
        cosines = np.cos((2 * trace.phase[:, read] + np.angle(anisotropy)).astype(np.float32))
        excess = or_zero(cosines).sum(axis=1) * (abs(anisotropy) / len(read))
        noise: FloatArray = np.minimum(self.amplitude_noise * np.sqrt((1 + excess) / (1 - excess)), ANY_ANGLE)
        return noise

    @cached_property
    def differences(self) -> NDArray[np.float32]:
        """Those of every window, with 0 next to a void one."""
        return np.fmax(_differences(self.trace), 0)

    def segment_of(self, windows: IndexArray) -> IndexArray:
        return np.minimum(windows // SEGMENT, len(self.edges) - 2)

    def of_windows(self, of_segments: NDArray[Any]) -> NDArray[Any]:
        return of_segments.repeat(self.edges[1:] - self.edges[:-1], axis=-1)

    def without(self, left_out: BoolArray) -> "Screening":
        """With statistics that these windows do not enter, where a segment has enough others."""
        trace = self.trace
        sums, known, peaks = _summary(
            trace, self.edges, left_out if trace.void is None else left_out | trace.void
        )
        enough = known[AMPLITUDE] >= SEGMENT / 8
        means, peaks = np.where(enough, [sums / np.maximum(known, 1), peaks], [self.means, self.peaks])
        return Screening(
            trace, self.sensitivity, self.edges, self.counts, means, peaks, self.measured, left_out
        )

    def outliers(self) -> BoolArray | None:
        """Channels × windows: whether a witness stands out. `None` if none does."""
        means = self.means[:_STEP]
        # A long disturbance raises its own segment's mean, so the quiet on both sides of it counts too.
        if means.shape[-1] > 1:
            padded = np.concatenate([means[..., 1::-1], means, means[..., :-3:-1]], axis=-1)
            pairs = padded[..., 1:] + padded[..., :-1]
            left, right = pairs[..., :-3].copy(), pairs[..., 3:].copy()
            left[..., 0], right[..., -1] = right[..., 0], left[..., -1]
            beside = np.minimum(np.maximum(left, right), _ONSET * np.minimum(left, right)) / 2
        else:
            inner = self.differences[:-1, :, slice(2, -2) if self.edges[-1] > 4 else slice(None)]
            beside = _MEDIAN_TO_MEAN * np.sort(inner)[..., inner.shape[-1] // 2, None]
        limits = _OUTLIER * np.minimum(means, beside)
        of_phase = np.maximum(limits[PHASE], _LEAST_KINK)
        limits = np.maximum(limits, _LEAST_LEVEL_CHANGE * self.amplitude)
        limits[PHASE] = of_phase
        if not (suspect := (self.peaks[:_STEP] > limits).any(axis=0)).any():
            return None
        channels, windows = np.nonzero(self.of_windows(suspect))
        sizes = self.differences[:-1, channels, windows]
        beyond = sizes > limits[:, channels, self.segment_of(windows)]
        near_mirror = np.abs(np.sin(self.trace.phase[channels, windows])) < _NEAR_MIRROR
        beyond[PHASE] &= near_mirror | (sizes[PHASE] > _LEAST_PHASE_CHANGE)
        outliers = np.zeros(self.trace.phase.shape, dtype=np.bool_)
        outliers[channels, windows] = beyond.any(axis=0)
        return outliers


def screen(trace: Trace, sensitivity: Sensitivity) -> Screening:
    edges = np.arange(max(1, len(trace.windows) // SEGMENT) + 1) * SEGMENT
    edges[-1] = len(trace.windows)
    sums, known, peaks = _summary(trace, edges, trace.void)
    return Screening(
        trace, sensitivity, edges, known[_LEVEL], sums / np.maximum(known, 1), peaks, known[AMPLITUDE] > 0
    )


def _summary(trace: Trace, edges: IndexArray, left_out: BoolArray | None) -> FloatArray:
    """The sums, the numbers and the peaks of each witness, of the steps and of the amplitude."""
    summary = np.zeros((3, 5 + (trace.estimate is not None), len(trace.phase), len(edges) - 1))
    for rows, part in tiles(*summary.shape[2:], _PIECE):
        sums, known, peaks = summary[:, :, rows, part]
        first, stop = int(edges[part.start]), int(edges[part.stop])
        begin, own = max(first - _REACH, 0), edges[part.start : part.stop + 1] - first
        table = _differences(trace, rows, slice(begin, stop + _REACH))[..., first - begin : stop - begin]
        amplitude = trace.amplitude[rows, first:stop]
        if left_out is None or (not (void := left_out[rows, first:stop]).any() and not np.isnan(table).any()):
            known[:] = own[1:] - own[:-1]
        else:
            unknown = np.isnan(table) | void
            known[:_LEVEL], known[_LEVEL] = segment_sums(~unknown, own), segment_sums(~void, own)
            table[unknown], amplitude = 0, np.where(void, np.float32(0), amplitude)
        known[:_STEP, :, 0] -= first == 0
        known[:_STEP, :, -1] -= stop == edges[-1]
        sums[:_LEVEL], sums[_LEVEL] = segment_sums(table, own), segment_sums(amplitude, own)
        # Sizes order as their bits do, and the maximum of integers is faster.
        peaks[:_LEVEL] = np.maximum.reduceat(table.view(np.int32), own[:-1], axis=-1).view(np.float32)
    return summary


def extremes_of(trace: Trace) -> FloatArray:
    """For each channel, the largest of each witness, of the phase's steps and of 1 / Um. NaN beside a
    void."""
    return _in_the_samples_unit(trace, _differences(trace).max(axis=-1))


def usual_extremes(screening: Screening) -> FloatArray:
    """Up to these, later windows hold nothing that the checks would not have let pass among these."""
    usual = np.maximum(
        _UNUSUAL * screening.peaks[:_LEVEL], _OUTLIER * _NEARLY * screening.means[:_LEVEL]
    ).max(axis=-1)
    least = np.full(usual.shape, _LEAST_LEVEL_CHANGE * _NEARLY) * screening.amplitude.min(axis=1)
    least[PHASE], least[-1] = _LEAST_KINK, _SLOW_STEP
    usual[-1] = _UNUSUAL * screening.largest_step.max(axis=1)
    limits = _in_the_samples_unit(screening.trace, np.maximum(usual, least))
    limits[-1] *= _UNUSUAL
    return limits


def _in_the_samples_unit(trace: Trace, largest: NDArray[Any]) -> FloatArray:
    sizes = largest * trace.unit
    sizes[PHASE], sizes[-1] = largest[PHASE], largest[-1]
    return np.concatenate([sizes, 1 / (trace.amplitude.min(axis=1)[None] * trace.unit + TINY)])


def _differences(trace: Trace, rows: slice = slice(None), part: slice = slice(None)) -> NDArray[np.float32]:
    """The sizes of the witnesses and, last, of the phase's steps. They are 0 at the ends of `part`."""
    phase = trace.phase[rows, part]
    levels = {AMPLITUDE: trace.amplitude[rows, part], OFFSET: trace.offset[rows, part]}
    if trace.estimate is not None:
        misfit = np.minimum(trace.estimate.misfit[rows, part], _LARGEST_MISFIT)
        levels[MISFIT] = misfit.astype(np.float32) * levels[AMPLITUDE]
    table = np.empty((len(levels) + 2, *phase.shape), dtype=np.float32)
    table[..., :_REACH] = table[..., -_REACH:] = 0
    for row, values in levels.items():
        change = values[:, 1:] - values[:, :-1]
        np.subtract(change[:, 1:], change[:, :-1], out=table[row, :, 1:-1])
    steps = table[-1]
    steps[:, 1:] = phase[:, 1:] - phase[:, :-1]
    if not part.start:
        steps[:, 0] = phase[:, 0] - trace.previous_phase[rows]
    second = steps[:, 1:] - steps[:, :-1]
    third = second[:, 1:] - second[:, :-1]
    np.subtract(third[:, 1:], third[:, :-1], out=table[PHASE, :, 1:-2])
    np.abs(table, out=table)
    # Without a previous phase, the first of these are unknown.
    np.fmax(table[..., :_REACH], 0, out=table[..., :_REACH])
    return table


def segment_sums(values: NDArray[Any], edges: IndexArray) -> FloatArray:
    """Along the last axis. A matrix product is four times as fast as a reduction."""
    whole = int(edges[-2])
    sums = np.empty((*values.shape[:-1], len(edges) - 1))
    sums[..., :-1] = values[..., :whole].reshape(*values.shape[:-1], -1, SEGMENT) @ _ONES
    sums[..., -1] = values[..., whole:] @ np.ones(values.shape[-1] - whole, dtype=np.float32)
    return sums
