"""Demodulate and judge the windows of channels that share a kernel, in batches that may run on threads."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeVar

import numpy as np

from harmophase.arrays import TURN, FloatArray, SampleArray, or_zero
from harmophase.calibration import Calibration
from harmophase.demodulation.conversion import without_pedestal
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.quality.error_bar import ErrorBar
from harmophase.demodulation.quality.events import Events
from harmophase.demodulation.quality.judgement import MARGIN, UNSCREENED, Judgement, judge
from harmophase.demodulation.quality.survey import Survey
from harmophase.demodulation.sweep import Trace, sweep
from harmophase.demodulation.unwrapping import last_finite, turns_between
from harmophase.demodulation.watch import GLANCE_MARGIN, GroupWatch

_BATCH_SAMPLES, _LEAST_BATCH, _LARGEST_BATCH = 2**21, 2**11, 2**19
"""A batch's size in samples, within bounds in windows: its judgement has a fixed cost, and needs memory."""
_MAX_THREADS = 4
"""Beyond this, threads mostly wait for the interpreter lock and for memory."""
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def group_size(samples: int) -> int:
    """How many channels of so many samples make one batch."""
    return max(1, _BATCH_SAMPLES // 2 // max(samples, 1))


def usual_threads() -> int:
    return min(available_cores(), _MAX_THREADS)


@dataclass(eq=False)
class GroupPass:
    """One pass over `windows`, which fills arrays of channels × windows. Those not wanted are `None`."""

    kernel: Kernel
    samples: SampleArray
    start: int
    """The record index of the first sample. Samples before the first window are context for the checks."""
    windows: range
    phase: FloatArray
    levels: FloatArray | None
    """Um and U0."""
    uncertainty: FloatArray | None
    calibrations: Sequence[Calibration]
    lost: Sequence[tuple[int, int]]
    watch: GroupWatch | None
    final: bool
    events: list[Events] = field(default_factory=list)

    def run(self, previous_phase: FloatArray, threads: int | None) -> ErrorBar:
        """Fill the arrays, with the phase unwrapped and NaN in void windows, and gather the events."""
        self.samples, pedestal = without_pedestal(self.samples, self.kernel.modulation)
        first, count = self.windows.start, len(self.windows)
        size = min(max(_BATCH_SAMPLES / self.kernel.grid.step, _LEAST_BATCH), _LARGEST_BATCH)
        parts = max(1, math.ceil(count / size))
        batches = [
            range(*ends) for ends in pairwise(first + count * part // parts for part in range(parts + 1))
        ]
        if threads is None:
            threads = usual_threads() if parts > 1 or self.kernel.likelihood is not None else 1
        outer, inner = (min(threads, parts), 1) if self.kernel.likelihood is None else (1, threads)
        before, bars = previous_phase, []
        results = in_order(lambda batch: self._examine(batch, before, inner), batches, outer)
        for batch, (trace, judgement) in zip(batches, results, strict=True):
            self._keep_values(batch, trace, previous_phase)
            if batch.stop < self.windows.stop:
                previous_phase = last_finite(self.phase[:, _positions(batch, self.windows)], previous_phase)
            bars.append(self._keep_judgement(batch, trace, judgement))
        if self.levels is not None:
            self.levels[1] += pedestal
        return ErrorBar.joined(bars)

    def _examine(
        self, batch: range, previous_phase: FloatArray, threads: int
    ) -> tuple[Trace, Judgement | None]:
        """Sweep a batch with a margin on each side and judge it, unless a stream can leave that for later."""
        watch, judged = self.watch, batch
        if watch is not None and batch.start == self.windows.start and watch.has_judged:
            judged = range(min(batch.start, watch.judged_until), batch.stop)
            if not (self.final or watch.is_due(batch.stop, self.kernel.grid.step) or batch != self.windows):
                trace = self._sweep(batch.start - GLANCE_MARGIN, batch.stop, previous_phase, threads)
                watch.glance_at(trace)
                if not watch.is_due(batch.stop, self.kernel.grid.step):
                    return trace, None
        trace = self._sweep(judged.start - MARGIN, batch.stop + MARGIN, previous_phase, threads)
        earlier = watch.before(trace.windows.start) if watch is not None and batch == self.windows else None
        open_end = batch.stop == self.windows.stop and not self.final
        return trace, judge(Survey(trace, self.lost, earlier), judged, self.calibrations, open_end=open_end)

    def _sweep(self, first: int, stop: int, previous_phase: FloatArray, threads: int) -> Trace:
        """The trace of those windows in this range that the samples hold."""
        grid, unknown = self.kernel.grid, np.full(len(previous_phase), np.nan)
        last = self.windows.stop
        if self.final and self.kernel.likelihood is not None:
            # The samples that `ml` holds back show what happens to the last phases.
            last = max(last, min(last + UNSCREENED, grid.within(0, self.start + self.samples.shape[1]).stop))
        windows = range(max(first, grid.first_from(self.start)), min(stop, last))
        continued = previous_phase if windows.start == self.windows.start else unknown
        exact = self.levels is not None
        trace = sweep(self.kernel, self.samples, self.start, windows, continued, exact=exact, threads=threads)
        if not windows.start:
            # Before the record's first window there is no phase, and a stated one only chooses the turn.
            trace.previous_phase = unknown
        return trace

    def _keep_values(self, batch: range, trace: Trace, previous_phase: FloatArray) -> None:
        """Copy a batch's values, with the turns of the phase before it."""
        inside, out = _positions(batch, trace.windows), _positions(batch, self.windows)
        if inside.start and batch:
            # The margin holds the very window that gave the previous phase, however fast that moves.
            first = last_finite(trace.phase[:, inside][:, ::-1], previous_phase)
            turns = turns_between(last_finite(trace.phase[:, : inside.start], first), previous_phase)
            np.add(
                trace.phase[:, inside],
                TURN * or_zero(turns + 0 * previous_phase)[:, None],
                out=self.phase[:, out],
            )
        else:
            self.phase[:, out] = trace.phase[:, inside]
        if self.levels is not None and trace.exact_levels is not None:
            self.levels[..., out] = trace.exact_levels[..., inside]

    def _keep_judgement(self, batch: range, trace: Trace, judgement: Judgement | None) -> ErrorBar:
        inside, damaged = _positions(batch, trace.windows), None
        if judgement is not None:
            self.events += judgement.events
            bar, damaged = judgement.error_bar.within(batch), judgement.survey.screening.left_out
            if self.watch is not None and batch.stop == self.windows.stop:
                self.watch.remember(judgement)
        else:
            assert self.watch is not None
            bar = self.watch.error_bar(
                batch, np.isfinite(self.phase).sum(axis=1, keepdims=True, dtype=np.float64)
            )
        if self.uncertainty is not None and batch:
            self.uncertainty[:, _positions(batch, self.windows)] = bar.of_windows(
                trace.amplitude[:, inside], None if damaged is None else damaged[:, inside]
            )
        return bar


def _positions(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def in_order(work: Callable[[_Job], _Result], jobs: Sequence[_Job], threads: int) -> Iterator[_Result]:
    if threads <= 1:
        yield from map(work, jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(lambda context, job: context.run(work, job), [copy_context() for _ in jobs], jobs)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
