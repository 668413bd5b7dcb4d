"""The look at every window: do its amplitude, offset and phase continue those of its neighbours?

Whatever disturbs a window's sums moves all three. Differences of a high order remove their smooth course and
leave the noise, against which a disturbance stands out.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray, IndexArray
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


@dataclass(frozen=True, eq=False)
class Screening:
    """What the windows of a trace show. Unless said otherwise, an array has one value for each segment."""

    edges: IndexArray
    """Segment s holds the windows from `edges[s]` up to `edges[s + 1]`."""
    counts: FloatArray
    """Its windows that have a phase."""
    amplitude: FloatArray
    """The mean, in the trace's unit."""
    roughness: FloatArray
    """The mean size of the amplitude's second difference ÷ the amplitude; NaN where there is none."""
    mean_step: FloatArray
    largest_step: FloatArray
    outliers: IndexArray
    """The windows in which a witness stands out."""
    extremes: list[float]
    """As `extremes_of` gives them."""

    @property
    def centres(self) -> FloatArray:
        return (self.edges[1:] + self.edges[:-1] - 1) / 2

    def segment_of(self, windows: IndexArray) -> IndexArray:
        return np.minimum(windows // SEGMENT, len(self.counts) - 1)


def screen(trace: Trace) -> Screening:
    edges = np.arange(max(1, len(trace.windows) // SEGMENT) + 1) * SEGMENT
    edges[-1] = len(trace.windows)
    pieces = [
        _summarise(trace, edges[first : first + _PIECE + 1], trace.void)
        for first in range(0, len(edges) - 1, _PIECE)
    ]
    sums, known, peaks = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)
    means = sums / np.maximum(known, 1)
    statistics = _statistics(means, known, peaks)
    outliers = _outliers(trace, means[:_STEP], peaks[:_STEP], statistics["amplitude"], edges)
    return Screening(
        edges, known[_LEVEL], outliers=outliers, extremes=_extremes(trace, peaks[:_LEVEL]), **statistics
    )


def without_windows(trace: Trace, screening: Screening, left_out: BoolArray) -> Screening:
    """The screening with statistics that these windows do not enter, where a segment has enough others."""
    sums, known, peaks = _summarise(
        trace, screening.edges, left_out if trace.void is None else left_out | trace.void
    )
    enough = known[AMPLITUDE] >= SEGMENT / 8
    statistics = _statistics(sums / np.maximum(known, 1), known, peaks)
    return replace(
        screening,
        **{name: np.where(enough, each, getattr(screening, name)) for name, each in statistics.items()},
    )


def _statistics(means: FloatArray, known: FloatArray, peaks: FloatArray) -> dict[str, Any]:
    amplitude = np.maximum(means[_LEVEL], np.finfo(np.float32).tiny)
    roughness = np.where(known[AMPLITUDE] > 0, means[AMPLITUDE] / amplitude, np.nan)
    return {
        "amplitude": amplitude,
        "roughness": roughness,
        "mean_step": means[_STEP],
        "largest_step": peaks[_STEP],
    }


def _summarise(trace: Trace, edges: IndexArray, left_out: BoolArray | None) -> FloatArray:
    """For these segments the sums, the numbers and the peaks of each witness, the steps and the amplitude."""
    first, stop, count = int(edges[0]), int(edges[-1]), len(trace.windows)
    begin = max(first - _REACH, 0)
    table = differences(trace, slice(begin, stop + _REACH))[:, first - begin : stop - begin]
    amplitude, edges = trace.amplitude[first:stop], edges - first
    summary = np.zeros((3, len(table) + 1, len(edges) - 1))
    sums, known, peaks = summary
    if left_out is None:
        known[:] = edges[1:] - edges[:-1]
        known[:_STEP, 0] -= first == 0
        known[:_STEP, -1] -= stop == count
    else:
        void = left_out[first:stop]
        unknown = np.isnan(table) | void
        known[:_LEVEL], known[_LEVEL] = _sums(~unknown, edges), _sums(~void, edges)
        table[unknown], amplitude = 0, np.where(void, np.float32(0), amplitude)
    sums[:_LEVEL], sums[_LEVEL] = _sums(table, edges), _sums(amplitude, edges)
    # Sizes order as their bits do, and the maximum of integers is faster.
    peaks[:_LEVEL] = np.maximum.reduceat(table.view(np.int32), edges[:-1], axis=1).view(np.float32)
    return summary


def extremes_of(trace: Trace) -> list[float]:
    """The largest of each witness, of the phase's steps and of 1 / Um. NaN if a window is void."""
    return _extremes(trace, differences(trace))


def _extremes(trace: Trace, table: NDArray[np.floating]) -> list[float]:
    largest = [size * trace.unit for size in table.max(axis=1).tolist()]
    largest[PHASE], largest[-1] = largest[PHASE] / trace.unit, largest[-1] / trace.unit
    return [*largest, 1 / (float(trace.amplitude.min()) * trace.unit + 1e-300)]


def differences(trace: Trace, part: slice = slice(None)) -> NDArray[np.float32]:
    """The sizes of the witnesses and, last, of the phase's steps. They are 0 at the ends of `part`."""
    phase, levels = trace.phase[part], {AMPLITUDE: trace.amplitude[part], OFFSET: trace.offset[part]}
    if trace.estimate is not None:
        levels[MISFIT] = (
            np.minimum(trace.estimate.misfit[part], _LARGEST_MISFIT).astype(np.float32) * levels[AMPLITUDE]
        )
    table = np.empty((len(levels) + 2, len(phase)), dtype=np.float32)
    table[:, :_REACH] = table[:, -_REACH:] = 0
    for row, values in levels.items():
        change = values[1:] - values[:-1]
        np.subtract(change[1:], change[:-1], out=table[row, 1:-1])
    steps, first = table[-1], 1
    steps[1:] = phase[1:] - phase[:-1]
    if trace.previous_phase is not None and not part.start:
        steps[0], first = phase[0] - trace.previous_phase, 0
    second = steps[first + 1 :] - steps[first:-1]
    third = second[1:] - second[:-1]
    np.subtract(third[1:], third[:-1], out=table[PHASE, first + 1 : -2])
    return np.abs(table, out=table)


def _sums(values: NDArray[np.generic], edges: IndexArray) -> FloatArray:
    """Over each segment, along the last axis. A matrix product is four times as fast as a reduction."""
    whole = int(edges[-2])
    sums = np.empty((*values.shape[:-1], len(edges) - 1))
    segments = values[..., :whole].reshape(*values.shape[:-1], -1, SEGMENT)
    sums[..., :-1] = segments @ np.ones(SEGMENT, dtype=np.float32)
    sums[..., -1] = values[..., whole:].sum(axis=-1)
    return sums


def _outliers(
    trace: Trace,
    means: FloatArray,
    peaks: FloatArray,
    amplitude: FloatArray,
    edges: IndexArray,
) -> IndexArray:
    # A long disturbance raises its own segment's mean, so the quiet on both sides of it counts too.
    if means.shape[1] > 1:
        padded = np.concatenate([means[:, 1:2], means[:, :1], means, means[:, -1:], means[:, -2:-1]], axis=1)
        pairs = padded[:, 1:] + padded[:, :-1]
        left, right = pairs[:, :-3].copy(), pairs[:, 3:].copy()
        left[:, 0], right[:, -1] = right[:, 0], left[:, -1]
        beside = np.minimum(np.maximum(left, right), _ONSET * np.minimum(left, right)) / 2
    else:
        witnesses = np.nan_to_num(differences(trace)[:-1])
        inner = witnesses[:, 2:-2] if witnesses.shape[1] > 4 else witnesses
        beside = _MEDIAN_TO_MEAN * np.sort(inner, axis=1)[:, inner.shape[1] // 2, None]
    limits = _OUTLIER * np.minimum(means, beside)
    floors = np.repeat(_LEAST_LEVEL_CHANGE * amplitude[None], len(limits), axis=0)
    floors[PHASE] = _LEAST_KINK
    np.maximum(limits, floors, out=limits)
    if not (suspect := (peaks > limits).any(axis=0)).any():
        return np.empty(0, dtype=np.int64)
    windows = np.flatnonzero(np.repeat(suspect, np.diff(edges)))
    sizes = differences(trace)[:-1, windows]
    beyond = sizes > limits[:, np.minimum(windows // SEGMENT, len(suspect) - 1)]
    beyond[PHASE] &= (sizes[PHASE] > _LEAST_PHASE_CHANGE) | (
        np.abs(np.sin(trace.phase[windows])) < _NEAR_MIRROR
    )
    outliers: IndexArray = windows[beyond.any(axis=0)]
    return outliers
