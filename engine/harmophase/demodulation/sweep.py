"""Run an algorithm over consecutive windows of some channels, and keep what the checks need of each."""

import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harmophase.arrays import BoolArray, FloatArray, SampleArray, bounded, or_zero, tiles
from harmophase.demodulation.conversion import Converted, convert
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.unwrapping import last_finite, unwrap, unwrap_across
from harmophase.interruption import checkpoint
from harmophase.likelihood import PhaseEstimate

_CHUNK_SAMPLES = 2**18
"""Fewer samples at a time cost more in calls than they gain from the cache."""
_FLAT = 1e-12
"""An amplitude this far below the samples' size is rounding error."""
LARGEST_LEVEL = 1e15
"""In a trace's unit. Its square still fits a float32."""
_PLAIN_SIZES = (1e-6, 1e9)
_LARGE_OFFSET = 64.0
"""Times the amplitude. A larger offset is taken out before it is rounded to float32."""
_SCALE_WINDOWS = 9
"""A channel's scale is the median of so many windows, which a spike does not move."""

Tile = tuple[slice, slice]


@dataclass(eq=False)
class Trace:
    """The phase and the levels, as channels × consecutive windows. A void window has NaN in all of them.

    The levels are float32, which halves the checks' time. Um is `unit · amplitude`, and U0 is
    `origin + unit · offset`, where those two have one value for each channel.
    """

    kernel: Kernel
    samples: SampleArray
    """They begin with the first window and end with the last."""
    windows: range
    previous_phase: FloatArray
    """Of the window before the first; NaN where that is unknown."""
    phase: FloatArray
    amplitude: NDArray[np.float32]
    offset: NDArray[np.float32]
    exact_levels: FloatArray | None
    """Um and U0 in the samples' unit, if they are wanted."""
    unit: FloatArray
    origin: FloatArray
    chunks: list[slice]
    extremes: FloatArray
    """The lowest and the highest finite sample × channels × those `chunks` of the samples."""
    spare: tuple[float, float]
    """The periods of samples before and behind `samples`, which `ml` has used too."""
    is_scaled: bool = False
    void: BoolArray | None = None
    gaps: BoolArray | None = None
    """The void windows that hold a missing sample. The others have no fringe at all."""
    estimate: PhaseEstimate | None = None
    """What `ml` knows besides."""

    def mark_void(self, tile: Tile, void: BoolArray, gaps: BoolArray) -> None:
        if self.void is None or self.gaps is None:
            self.void, self.gaps = np.zeros((2, *self.phase.shape), dtype=np.bool_)
        self.void[tile], self.gaps[tile] = void, gaps
        for values in (
            self.amplitude,
            self.offset,
            *(() if self.exact_levels is None else self.exact_levels),
        ):
            values[tile][void] = np.nan


def sweep(
    kernel: Kernel,
    block: SampleArray,
    start: int,
    windows: range,
    previous_phase: FloatArray,
    *,
    exact: bool,
    threads: int,
) -> Trace:
    """The trace of `windows`, in a block that begins at record index `start`. Only `ml` uses the threads."""
    grid, shape = kernel.grid, (len(block), len(windows))
    base = grid.start(windows.start)
    samples = block[:, base - start : grid.end(windows[-1]) - start]
    # A chunk is longer than a window, so that few samples are converted twice.
    size = max(1, int(max(_CHUNK_SAMPLES, grid.length) / grid.step))
    chunks = [
        slice(grid.start(windows[first]) - base, grid.end(windows[first : first + size][-1]) - base)
        for first in range(0, len(windows), size)
    ]
    amplitude, offset = np.empty((2, *shape), dtype=np.float32)
    trace = Trace(
        kernel,
        samples,
        windows,
        previous_phase,
        np.empty(shape),
        amplitude,
        offset,
        np.empty((2, *shape)) if exact else None,
        np.ones(len(block)),
        np.zeros(len(block)),
        chunks,
        np.empty((2, len(block), len(chunks))),
        ((base - start) / grid.step, (block.shape[1] - samples.shape[1] - base + start) / grid.step),
    )
    if samples.size > _CHUNK_SAMPLES:
        _keep_temporaries_mapped()
    if kernel.likelihood is not None:
        starts, lags = grid.locate(windows.start, np.arange(len(windows)))
        instants = starts + lags + (base - start + (grid.length - 1) / 2)
        trace.estimate = PhaseEstimate.stacked(
            [
                kernel.likelihood.solve(row, start, instants, None if np.isnan(before) else before, threads)
                for row, before in zip(block, previous_phase.tolist(), strict=True)
            ]
        )
    previous_phase = previous_phase.copy()
    for tile in tiles(*shape, size, int(grid.length / grid.step)):
        checkpoint()
        rows, number = tile[0], tile[1].start // size
        data = convert(samples[rows, chunks[number]], kernel.modulation)
        trace.extremes[:, rows, number] = data.extremes
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if trace.estimate is not None:
                _take_estimate(trace, tile, data, trace.estimate)
                continue
            _apply_weights(trace, tile, data, previous_phase[rows])
        if len(chunks) > 1:
            previous_phase[rows] = last_finite(trace.phase[tile], previous_phase[rows])
    return trace


def _take_estimate(trace: Trace, tile: Tile, data: Converted, estimate: PhaseEstimate) -> None:
    trace.phase[tile] = phase = estimate.phase[tile]
    sums = np.array([np.zeros(phase.shape), estimate.amplitude[tile], estimate.offset[tile]])
    _keep_levels(trace, tile, sums, data.size, None, 0.0)
    if (void := np.isnan(phase)).any():
        trace.mark_void(tile, void, void & _holds_missing(trace, tile, data))


def _apply_weights(trace: Trace, tile: Tile, data: Converted, previous_phase: FloatArray) -> None:
    sums = trace.kernel.sums(data.values, trace.windows[tile[1]])
    sine, cosine, _ = sums
    least = _keep_levels(trace, tile, sums, data.size, data.unit, data.origin)
    if data.missing is None and (least > _FLAT * data.size).all():
        unwrap(sine, cosine, previous_phase, trace.phase[tile])
        return
    grid, gaps = trace.kernel.grid, _holds_missing(trace, tile, data)
    middles = grid.locate(trace.windows[tile[1].start], np.arange(sine.shape[1]))[0] + grid.length // 2
    void = gaps | (np.maximum(np.abs(sine), np.abs(cosine)) <= _FLAT * np.abs(data.values[:, middles]))
    trace.mark_void(tile, void, gaps)
    unwrap_across(void, sine, cosine, previous_phase, trace.phase[tile])


def _holds_missing(trace: Trace, tile: Tile, data: Converted) -> BoolArray:
    if data.missing is None:
        return np.zeros(trace.phase[tile].shape, dtype=np.bool_)
    grid, part = trace.kernel.grid, tile[1]
    starts, _ = grid.locate(trace.windows[part.start], np.arange(part.stop - part.start))
    missing_before = np.pad(np.cumsum(data.missing, axis=1), ((0, 0), (1, 0)))
    holds: BoolArray = missing_before[:, starts + grid.length] > missing_before[:, starts]
    return holds


def _keep_levels(
    trace: Trace, tile: Tile, sums: FloatArray, size: FloatArray, unit: FloatArray | None, origin: float
) -> FloatArray:
    """Store the levels from Um sin φ, Um cos φ and U0, which count in `unit` and from `origin`.

    Returns each channel's least Um.
    """
    rows, scale = tile[0], 1.0 if unit is None else unit
    if trace.exact_levels is not None:
        trace.exact_levels[:, tile[0], tile[1]] = np.hypot(sums[0], sums[1]) * scale, sums[2] * scale + origin
    if unit is None and not origin and not (tile[1].start and trace.is_scaled):
        # The samples' own scale serves wherever float32 can hold it, which saves two passes.
        least = _store(trace, tile, sums)
        if (
            (least > size / _LARGE_OFFSET**2).all()
            and _PLAIN_SIZES[0] < size.min()
            and size.max() < _PLAIN_SIZES[1]
        ):
            return least
    if not tile[1].start:
        few = sums[..., :: -(-sums.shape[-1] // _SCALE_WINDOWS)]
        trace.unit[rows], trace.origin[rows] = _scale(few, 1.0 if unit is None else unit[:, 0], origin)
        trace.is_scaled = True
    shift, own = trace.origin[rows, None] - origin, trace.unit[rows, None]
    sums = np.array([sums[0], sums[1], sums[2] - shift / scale]) * (scale / own)
    return _store(trace, tile, bounded(sums, LARGEST_LEVEL)) * own[:, 0]


def _store(trace: Trace, tile: Tile, sums: FloatArray) -> FloatArray:
    trace.offset[tile] = sums[2]
    squares = sums[:2].astype(np.float32)
    squares *= squares
    least: FloatArray = np.sqrt(
        np.add(squares[0], squares[1], out=squares[0]), out=trace.amplitude[tile]
    ).min(axis=1)
    return least


def _scale(few: FloatArray, unit: FloatArray | float, origin: float) -> tuple[FloatArray, FloatArray]:
    """Each channel's unit and origin. The samples' own serve wherever float32 can hold them."""
    levels = np.array([np.hypot(few[0], few[1]), few[2]])
    # NaN sorts last.
    levels.sort()
    usual, middle = or_zero(levels[:, np.arange(few.shape[1]), np.isfinite(levels[0]).sum(axis=1) // 2])
    size = np.maximum(usual, _FLAT * np.abs(middle))
    is_plain = (size == 0) | ((_PLAIN_SIZES[0] < size) & (size < _PLAIN_SIZES[1]))
    return (
        np.minimum(np.where(is_plain, 1, size) * unit, sys.float_info.max),
        origin + middle * (np.abs(middle) > _LARGE_OFFSET * usual) * unit,
    )


def _keep_temporaries_mapped() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, which triples the time.

    It keeps freed memory up to twice the largest allocation yet freed. This one is never touched.
    """
    np.empty(2**21)
