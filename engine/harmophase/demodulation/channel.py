"""Demodulate and judge one channel's windows, in batches that may run on several threads."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray
from harmophase.calibration import Calibration
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.quality.doubts import Doubt
from harmophase.demodulation.quality.error_bar import ErrorBar
from harmophase.demodulation.quality.judgement import MARGIN, Judgement, judge
from harmophase.demodulation.quality.survey import TraceSurvey
from harmophase.demodulation.sweep import Trace, sweep
from harmophase.demodulation.unwrapping import last_finite, turns_between
from harmophase.demodulation.watch import GLANCE_MARGIN, ChannelWatch

_BATCH_SAMPLES, _LEAST_BATCH, _LARGEST_BATCH = 2**21, 2**11, 2**19
"""A batch's size in samples, within bounds in windows: its judgement has a fixed cost, and needs memory."""
_MAX_THREADS = 4
"""Beyond this, threads mostly wait for the interpreter lock and for memory."""


@dataclass(eq=False)
class ChannelPass:
    """One pass over `windows`, which fills arrays of one value a window. Those not wanted are `None`."""

    kernel: Kernel
    samples: SampleArray
    start: int
    """The record index of `samples[0]`. Samples before the first window are context for the checks."""
    windows: range
    phase: FloatArray
    levels: FloatArray | None
    """The rows Um and U0."""
    uncertainty: FloatArray | None
    calibration: Calibration | None
    lost: Sequence[tuple[int, int]]
    watch: ChannelWatch | None
    final: bool
    doubts: list[Doubt] = field(default_factory=list)

    def run(self, previous_phase: float | None, threads: int | None) -> ErrorBar:
        """Fill the arrays, with the phase unwrapped and NaN in void windows, and gather the doubts."""
        first, count = self.windows.start, len(self.windows)
        size = min(max(_BATCH_SAMPLES / self.kernel.grid.step, _LEAST_BATCH), _LARGEST_BATCH)
        parts = max(1, math.ceil(count / size))
        batches = [
            range(*ends) for ends in pairwise(first + count * part // parts for part in range(parts + 1))
        ]
        if threads is None and (parts > 1 or self.kernel.likelihood is not None):
            threads = min(available_cores(), _MAX_THREADS)
        threads = threads or 1
        outer, inner = (min(threads, parts), 1) if self.kernel.likelihood is None else (1, threads)
        before, bars = previous_phase, []
        results = _in_order(lambda batch: self._examine(batch, before, inner), batches, outer)
        for batch, (trace, judgement) in zip(batches, results, strict=True):
            previous_phase = self._keep_values(batch, trace, previous_phase)
            bars.append(self._keep_judgement(batch, trace, judgement))
        return ErrorBar.joined(bars)

    def _examine(
        self, batch: range, previous_phase: float | None, threads: int
    ) -> tuple[Trace, Judgement | None]:
        """Sweep a batch with a margin on each side and judge it, unless a stream can leave that for later."""
        watch, judged = self.watch, batch
        if watch is not None and batch.start == self.windows.start and watch.latest is not None:
            judged = range(min(batch.start, watch.judged_until), batch.stop)
            if not (self.final or watch.is_due(batch.stop, self.kernel.grid.step) or batch != self.windows):
                trace = self._sweep(batch.start - GLANCE_MARGIN, batch.stop, previous_phase, threads)
                watch.glance_at(trace)
                if not watch.is_due(batch.stop, self.kernel.grid.step):
                    return trace, None
        trace = self._sweep(judged.start - MARGIN, batch.stop + MARGIN, previous_phase, threads)
        earlier = watch.before(trace.windows.start) if watch is not None and batch == self.windows else None
        open_end = batch.stop == self.windows.stop and not self.final
        return trace, judge(
            TraceSurvey(trace, judged, self.lost, earlier), self.calibration, open_end=open_end
        )

    def _sweep(self, first: int, stop: int, previous_phase: float | None, threads: int) -> Trace:
        """The trace of those windows in this range that the samples hold."""
        grid = self.kernel.grid
        windows = range(max(first, grid.first_from(self.start)), min(stop, self.windows.stop))
        continued = previous_phase if windows.start == self.windows.start else None
        exact = self.levels is not None
        trace = sweep(self.kernel, self.samples, self.start, windows, continued, exact=exact, threads=threads)
        if not windows.start:
            # Before the record's first window there is no phase, and a stated one only chooses the turn.
            trace.previous_phase = None
        return trace

    def _keep_values(self, batch: range, trace: Trace, previous_phase: float | None) -> float | None:
        """Copy a batch's values, with the turns of the phase before it. Returns its last phase."""
        inside, out = _positions(batch, trace.windows), _positions(batch, self.windows)
        turns = 0
        if previous_phase is not None and inside.start:
            # The margin holds the very window that gave the previous phase, however fast that moves.
            anchor = last_finite(trace.phase[: inside.start], None)
            anchor = last_finite(trace.phase[inside][::-1], None) if anchor is None else anchor
            turns = 0 if anchor is None else turns_between(anchor, previous_phase)
        np.add(trace.phase[inside], TURN * turns, out=self.phase[out])
        if self.levels is not None and trace.exact_levels is not None:
            self.levels[:, out] = trace.exact_levels[:, inside]
        return last_finite(self.phase[out], previous_phase)

    def _keep_judgement(self, batch: range, trace: Trace, judgement: Judgement | None) -> ErrorBar:
        if judgement is not None:
            self.doubts += judgement.doubts
            bar = judgement.error_bar.within(batch)
            if self.watch is not None and batch.stop == self.windows.stop:
                self.watch.remember(trace, judgement)
        else:
            assert self.watch is not None
            bar = self.watch.error_bar(
                batch, len(batch) if trace.void is None else int(np.isfinite(self.phase).sum())
            )
        if self.uncertainty is not None:
            inside = _positions(batch, trace.windows)
            damaged = None if judgement is None or judgement.damaged is None else judgement.damaged[inside]
            self.uncertainty[_positions(batch, self.windows)] = bar.of_windows(
                trace.amplitude[inside], damaged
            )
        return bar


def _positions(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _in_order(
    work: Callable[[range], tuple[Trace, Judgement | None]], batches: Sequence[range], threads: int
) -> Iterator[tuple[Trace, Judgement | None]]:
    if threads <= 1:
        yield from map(work, batches)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(
            lambda context, batch: context.run(work, batch), [copy_context() for _ in batches], batches
        )


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
