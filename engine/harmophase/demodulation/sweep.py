"""One pass of the kernel over a channel, in cache-sized blocks and on several threads."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from harmophase.arrays import TURN, BoolArray, FloatArray, IndexArray, SampleArray
from harmophase.demodulation.conversion import Converted, convert
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.unwrapping import FAST_STEP, Unwrapper, turns_between
from harmophase.interruption import checkpoint

_BLOCK_SAMPLES = 2**18
_SAMPLES_PER_THREAD = 2**20
_MAX_THREADS = 4
"""Beyond this, threads mostly wait for the interpreter lock and for memory."""
_FLAT = 1e-12
"""An amplitude this far below the samples' size is rounding error."""


@dataclass
class Tally:
    """How many windows something befell, and the first of them."""

    count: int = 0
    first: int = 0

    def add(self, count: int, first: int) -> None:
        if count:
            self.first = min(first, self.first) if self.count else first
            self.count += count

    def note(self, positions: IndexArray, base: int) -> None:
        if len(positions):
            self.add(len(positions), base + int(positions[0]))


@dataclass
class Observations:
    """What a pass saw in every window. Positions count windows from the pass's first."""

    gaps: Tally = field(default_factory=Tally)
    flat: Tally = field(default_factory=Tally)
    fast_steps: Tally = field(default_factory=Tally)
    weakest: tuple[float, int] = (math.inf, 0)
    """The smallest amplitude and its window."""
    amplitudes: list[float] = field(default_factory=list)
    """Each block's RMS amplitude."""
    lowest: tuple[float, int, int] = (math.inf, 0, 0)
    """The smallest sample, and the range of samples that holds it."""
    highest: tuple[float, int, int] = (-math.inf, 0, 0)

    def absorb(self, other: "Observations") -> None:
        self.gaps.add(other.gaps.count, other.gaps.first)
        self.flat.add(other.flat.count, other.flat.first)
        self.fast_steps.add(other.fast_steps.count, other.fast_steps.first)
        self.weakest = min(self.weakest, other.weakest)
        self.amplitudes += other.amplitudes
        self.lowest = min(self.lowest, other.lowest)
        self.highest = max(self.highest, other.highest)


@dataclass(frozen=True, eq=False)
class Sweep:
    """A pass over `samples`, which begin with the first of `windows`, into arrays of one value a window."""

    kernel: Kernel
    samples: SampleArray
    windows: range
    phase: FloatArray
    amplitude: FloatArray | None
    offset: FloatArray | None

    def run(self, previous_phase: float | None, threads: int | None) -> Observations:
        """Fill the arrays, with the phase unwrapped and NaN in void windows."""
        count = len(self.windows)
        if len(self.samples) > _BLOCK_SAMPLES:
            _keep_temporaries_mapped()
        workers = min(len(self.samples) // _SAMPLES_PER_THREAD, count)
        if workers > 1:
            workers = min(workers, threads or min(available_cores(), _MAX_THREADS))
        if workers <= 1:
            return self._span(0, count, previous_phase)
        spans = list(pairwise(count * worker // workers for worker in range(workers + 1)))
        with ThreadPoolExecutor(workers - 1) as pool:
            later = [
                pool.submit(copy_context().run, self._span, start, stop, None) for start, stop in spans[1:]
            ]
            seen = self._span(*spans[0], previous_phase)
            for (start, stop), future in zip(spans[1:], later, strict=True):
                seen.absorb(future.result())
                self._join(start, stop, last_finite(self.phase[:start], previous_phase), seen)
        return seen

    def _join(self, start: int, stop: int, previous_phase: float | None, seen: Observations) -> None:
        """Continue the turns of an earlier span in one that was unwrapped on its own."""
        first = last_finite(self.phase[start:stop][::-1], None)
        if first is None or previous_phase is None:
            return
        shift = TURN * turns_between(first, previous_phase)
        seen.fast_steps.add(int(abs(first + shift - previous_phase) > FAST_STEP), start)
        if shift:
            self.phase[start:stop] += shift

    def _span(self, start: int, stop: int, previous_phase: float | None) -> Observations:
        seen, unwrap = Observations(), Unwrapper(previous_phase)
        size = max(1, int(_BLOCK_SAMPLES / self.kernel.grid.step))
        for first in range(start, stop, size):
            checkpoint()
            self._block(slice(first, min(first + size, stop)), unwrap, seen)
        return seen

    def _block(self, block: slice, unwrap: Unwrapper, seen: Observations) -> None:
        grid, windows = self.kernel.grid, self.windows[block]
        base = grid.start(self.windows.start)
        begin, end = grid.start(windows.start) - base, grid.end(windows[-1]) - base
        data = convert(self.samples[begin:end], self.kernel.modulation)
        seen.lowest = min(seen.lowest, (data.lowest, begin, end))
        seen.highest = max(seen.highest, (data.highest, begin, end))

        sums = self.kernel.sums(data.values, windows)
        sine, cosine = sums[0], sums[1]
        power = np.einsum("rw,rw->w", sums[:2], sums[:2])
        weakest = int(power.argmin())
        rounding = _FLAT * max(-data.lowest, data.highest, 0) / data.unit
        void = None
        if data.missing is not None or power[weakest] <= rounding**2:
            void = self._void(data, windows, np.hypot(sine, cosine), block.start, seen)
            sums[:, void] = np.nan
        self._keep_levels(block, sums, power if void is None else np.where(void, np.nan, power), data)

        if void is None:
            seen.fast_steps.note(unwrap(_angle(sine, cosine), self.phase[block]), block.start)
        else:
            kept = np.flatnonzero(~void)
            self.phase[block] = np.nan
            if not len(kept):
                return
            phase, power = np.empty(len(kept)), power[kept]
            seen.fast_steps.note(kept[unwrap(_angle(sine[kept], cosine[kept]), phase)], block.start)
            self.phase[block][kept] = phase
            weakest = int(kept[power.argmin()])
        amplitude = math.hypot(sine[weakest], cosine[weakest]) * data.unit
        seen.weakest = min(seen.weakest, (amplitude, block.start + weakest))
        seen.amplitudes.append(math.sqrt(power.sum() / len(power)) * data.unit)

    def _void(
        self, data: Converted, windows: range, amplitude: FloatArray, base: int, seen: Observations
    ) -> BoolArray:
        """The windows that have no phase: those with a missing sample, and those with no fringe at all."""
        grid = self.kernel.grid
        starts, _ = grid.locate(windows.start, np.arange(len(windows)))
        gaps = np.zeros(len(windows), dtype=np.bool_)
        if data.missing is not None:
            missing_before = np.concatenate([[0], np.cumsum(data.missing)])
            gaps = missing_before[starts + grid.length] > missing_before[starts]
        flat = ~gaps & (amplitude <= _FLAT * np.abs(data.values[starts + grid.length // 2]))
        seen.gaps.note(np.flatnonzero(gaps), base)
        seen.flat.note(np.flatnonzero(flat), base)
        void: BoolArray = gaps | flat
        return void

    def _keep_levels(self, block: slice, sums: FloatArray, power: FloatArray, data: Converted) -> None:
        if self.amplitude is not None:
            with np.errstate(over="ignore"):
                self.amplitude[block] = np.sqrt(power) * data.unit
        if self.offset is not None:
            with np.errstate(over="ignore"):
                self.offset[block] = sums[2] * data.unit + data.origin


def _keep_temporaries_mapped() -> None:
    """Stop glibc from returning each block's temporaries to the system, which triples the time.

    It keeps freed memory up to twice the largest allocation yet freed. This one is never touched.
    """
    np.empty(8 * _BLOCK_SAMPLES)


def _angle(sine: FloatArray, cosine: FloatArray) -> FloatArray:
    """`arctan2` up to a whole turn, in half its time."""
    with np.errstate(divide="ignore", over="ignore"):
        angle = sine / cosine
    np.arctan(angle, out=angle)
    np.add(angle, np.signbit(cosine) * np.pi, out=angle)
    return angle


def last_finite(phase: FloatArray, default: float | None) -> float | None:
    if len(phase) and not math.isnan(phase[-1]):
        return float(phase[-1])
    finite = ~np.isnan(phase[::-1])
    return float(phase[-1 - finite.argmax()]) if finite.any() else default


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
