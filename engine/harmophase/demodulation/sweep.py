"""Run an algorithm over consecutive windows of one channel, and keep what the checks need of each."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray, SampleArray
from harmophase.demodulation.conversion import Converted, convert
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.unwrapping import last_finite, unwrap
from harmophase.interruption import checkpoint
from harmophase.likelihood import PhaseEstimate

_CHUNK_SAMPLES = 2**18
"""Fewer samples at a time cost more in calls than they gain from the cache."""
_FLAT = 1e-12
"""An amplitude this far below the samples' size is rounding error."""
_LARGEST_LEVEL = 1e15
"""In a trace's unit. Its square still fits a float32."""
_PLAIN_SIZES = (1e-6, 1e9)
_LARGE_OFFSET = 64.0
"""Times the amplitude. A larger offset is taken out before it is rounded to float32."""
_SCALE_WINDOWS = 9
"""A trace's scale is the median of so many windows, which a spike does not move."""


class Extremes(NamedTuple):
    """The smallest and the largest finite sample of `Trace.samples[chunk]`."""

    lowest: float
    highest: float
    chunk: slice


@dataclass(eq=False)
class Trace:
    """The phase and the levels of consecutive windows. A void window has NaN in all of them.

    The levels are float32, which halves the checks' time. Um is `unit · amplitude`, and U0 is
    `origin + unit · offset`.
    """

    kernel: Kernel
    samples: SampleArray
    """They begin with the first window and end with the last."""
    windows: range
    previous_phase: float | None
    """The phase of the window before the first, if that is known."""
    phase: FloatArray
    amplitude: NDArray[np.float32]
    offset: NDArray[np.float32]
    exact_levels: FloatArray | None
    """The rows Um and U0 in the samples' unit, if they are wanted."""
    unit: float = 0.0
    origin: float = 0.0
    void: BoolArray | None = None
    gaps: BoolArray | None = None
    """The void windows that hold a missing sample. The others have no fringe at all."""
    extremes: list[Extremes] = field(default_factory=list)
    estimate: PhaseEstimate | None = None
    """What `ml` knows besides."""

    def mark_void(self, part: slice, void: BoolArray, gaps: BoolArray) -> None:
        if self.void is None or self.gaps is None:
            self.void, self.gaps = np.zeros((2, len(self.windows)), dtype=np.bool_)
        self.void[part], self.gaps[part] = void, gaps


def sweep(
    kernel: Kernel,
    block: SampleArray,
    start: int,
    windows: range,
    previous_phase: float | None,
    *,
    exact: bool,
    threads: int,
) -> Trace:
    """The trace of `windows`, in a block that begins at record index `start`. Only `ml` uses the threads."""
    grid, count = kernel.grid, len(windows)
    base = grid.start(windows.start)
    samples = block[base - start : grid.end(windows[-1]) - start]
    amplitude, offset = np.empty((2, count), dtype=np.float32)
    levels = np.empty((2, count)) if exact else None
    trace = Trace(kernel, samples, windows, previous_phase, np.empty(count), amplitude, offset, levels)
    if len(samples) > _CHUNK_SAMPLES:
        _keep_temporaries_mapped()
    if kernel.likelihood is not None:
        starts, lags = grid.locate(windows.start, np.arange(count))
        instants = starts + lags + (base - start + (grid.length - 1) / 2)
        trace.estimate = kernel.likelihood.solve(block, start, instants, previous_phase, threads)
    # A chunk is longer than a window, so that few samples are converted twice.
    size = max(1, int(max(_CHUNK_SAMPLES, grid.length) / grid.step))
    for first in range(0, count, size):
        checkpoint()
        part = slice(first, min(first + size, count))
        chunk = slice(grid.start(windows[first]) - base, grid.end(windows[part.stop - 1]) - base)
        data = convert(samples[chunk], kernel.modulation)
        trace.extremes.append(Extremes(data.lowest, data.highest, chunk))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if trace.estimate is None:
                _apply_weights(trace, part, data, previous_phase)
                previous_phase = last_finite(trace.phase[part], previous_phase)
            else:
                _take_estimate(trace, part, data, trace.estimate)
    return trace


def _take_estimate(trace: Trace, part: slice, data: Converted, estimate: PhaseEstimate) -> None:
    trace.phase[part] = estimate.phase[part]
    if (void := np.isnan(estimate.phase[part])).any():
        trace.mark_void(part, void, void & _holds_missing(trace, part, data))
    sums = np.array([np.zeros(len(void)), estimate.amplitude[part], estimate.offset[part]])
    _keep_levels(trace, part, sums, 1.0, 0.0)


def _apply_weights(trace: Trace, part: slice, data: Converted, previous_phase: float | None) -> None:
    sums = trace.kernel.sums(data.values, trace.windows[part])
    sine, cosine, _ = sums
    _keep_levels(trace, part, sums, data.unit, data.origin)
    rounding = _FLAT * max(-data.lowest, data.highest, 0) / trace.unit
    if data.missing is None and trace.amplitude[part].min() > rounding:
        unwrap(sine, cosine, previous_phase, trace.phase[part])
        return
    grid = trace.kernel.grid
    middles = grid.locate(trace.windows[part.start], np.arange(len(sine)))[0] + grid.length // 2
    gaps = _holds_missing(trace, part, data)
    void = gaps | (np.hypot(sine, cosine) <= _FLAT * np.abs(data.values[middles]))
    trace.mark_void(part, void, gaps)
    for values in (
        trace.phase,
        trace.amplitude,
        trace.offset,
        *(() if trace.exact_levels is None else trace.exact_levels),
    ):
        values[part][void] = np.nan
    if len(kept := np.flatnonzero(~void)):
        phase = np.empty(len(kept))
        unwrap(sine[kept], cosine[kept], previous_phase, phase)
        trace.phase[part][kept] = phase


def _holds_missing(trace: Trace, part: slice, data: Converted) -> BoolArray:
    if data.missing is None:
        return np.zeros(part.stop - part.start, dtype=np.bool_)
    grid = trace.kernel.grid
    starts, _ = grid.locate(trace.windows[part.start], np.arange(part.stop - part.start))
    missing_before = np.concatenate([[0], np.cumsum(data.missing)])
    holds: BoolArray = missing_before[starts + grid.length] > missing_before[starts]
    return holds


def _keep_levels(trace: Trace, part: slice, sums: FloatArray, unit: float, origin: float) -> None:
    """Store the levels from the rows Um sin φ, Um cos φ and U0, which count in `unit` and from `origin`."""
    if trace.exact_levels is not None:
        trace.exact_levels[:, part] = np.hypot(sums[0], sums[1]) * unit, sums[2] * unit + origin
    if not trace.unit:
        _choose_scale(trace, sums[:, :: -(-sums.shape[1] // _SCALE_WINDOWS)], unit, origin)
    if (unit, origin) != (trace.unit, trace.origin):
        sums = (sums - [[0], [0], [(trace.origin - origin) / unit]]) * (unit / trace.unit)
    extremes = trace.extremes[-1]
    if not max(extremes.highest - trace.origin, trace.origin - extremes.lowest) / trace.unit < _LARGEST_LEVEL:
        sums = sums.clip(-_LARGEST_LEVEL, _LARGEST_LEVEL)
    trace.offset[part] = sums[2]
    squares = sums[:2].astype(np.float32)
    squares *= squares
    np.sqrt(np.add(squares[0], squares[1], out=squares[0]), out=trace.amplitude[part])


def _choose_scale(trace: Trace, few: FloatArray, unit: float, origin: float) -> None:
    """The samples' own scale serves wherever float32 can hold it, which saves a pass."""
    sines, cosines, offsets = few.tolist()
    usual, middle = _median(map(math.hypot, sines, cosines)), _median(offsets)
    size = max(usual, _FLAT * abs(middle)) or 1.0
    trace.unit = unit if _PLAIN_SIZES[0] < size < _PLAIN_SIZES[1] else min(size * unit, sys.float_info.max)
    trace.origin = origin + middle * unit * (abs(middle) > _LARGE_OFFSET * usual)


def _median(few: Iterable[float]) -> float:
    known = sorted(filter(math.isfinite, few))
    return known[len(known) // 2] if known else 0.0


def _keep_temporaries_mapped() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, which triples the time.

    It keeps freed memory up to twice the largest allocation yet freed. This one is never touched.
    """
    np.empty(2**21)
