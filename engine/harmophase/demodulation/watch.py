"""What the checks of a stream carry from one block to the next.

A judgement costs about as much for a short block as for a long one. So a stream only glances at a short
block, and judges it together with later ones, unless the glance shows something new.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harmophase.arrays import FloatArray, SampleArray
from harmophase.demodulation.grid import WindowGrid
from harmophase.demodulation.notices import lasts_beyond, one_for_each_cause, without_consequences
from harmophase.demodulation.quality.error_bar import ErrorBar
from harmophase.demodulation.quality.judgement import MARGIN, Judgement
from harmophase.demodulation.quality.screening import extremes_of, usual_extremes
from harmophase.demodulation.quality.survey import RIPPLE_WINDOWS
from harmophase.demodulation.quality.wording import Extent
from harmophase.demodulation.sweep import Trace
from harmophase.problems import ResultWarning

GLANCE_MARGIN = 4
"""The earlier windows that the differences of a block's first window reach."""
_LEAST_NEW_WINDOWS = 16
_MOST_NEW_WINDOWS = 2**15
_WAITING_SAMPLES, _LEAST_WAIT = 2**19, 2**15
"""The samples of all channels that may wait for a judgement, and the least share of one channel.

As many again may be kept as their context. That bounds a stream's memory, however long its periods are."""


class GroupWatch:
    """Of the channels that are judged together. After `wait` samples a judgement is due in any case."""

    def __init__(self, channels: int, wait: int) -> None:
        self._wait = wait
        self.has_judged = self._alarmed = False
        self.judged_until = 0
        """The first window for which warnings may still come."""
        self._seen = range(0)
        """From the stream's first window to the last one of the latest judgement."""
        self._extremes = self._variances = np.empty(0)
        self._history = np.empty((2, channels, 0))
        """The phase and Um of the last windows of `_seen`."""

    def glance_at(self, trace: Trace) -> None:
        self._alarmed = self._alarmed or not (extremes_of(trace) <= self._extremes).all()

    def is_due(self, stop: int, step: float) -> bool:
        """Whether the windows up to `stop` must be judged now. A young stream is whenever it has tripled."""
        new = stop - self._seen.stop
        if self._alarmed and new >= _LEAST_NEW_WINDOWS:
            return True
        return new >= min(2 * len(self._seen), _MOST_NEW_WINDOWS) or new * step >= self._wait

    def remember(self, judgement: Judgement) -> None:
        survey, latest = judgement.survey, slice(-RIPPLE_WINDOWS, None)
        trace = survey.trace
        levels = np.array([trace.phase[:, latest], trace.amplitude[:, latest] * trace.unit[:, None]])
        self._history = np.concatenate([self.before(trace.windows.start), levels], axis=-1)[..., latest]
        self._seen = range(self._seen.start if self.has_judged else trace.windows.start, trace.windows.stop)
        self._extremes = usual_extremes(survey.screening)
        self._variances, self.judged_until = judgement.error_bar.averaged(), judgement.judged_until
        self.has_judged, self._alarmed = True, survey.events is not None

    def before(self, window: int) -> FloatArray:
        """The phase and Um of the remembered windows before this one."""
        return self._history[..., : max(self._history.shape[-1] - max(self._seen.stop - window, 0), 0)]

    def error_bar(self, windows: range, counts: FloatArray) -> ErrorBar:
        """For windows that are not judged yet, of which each channel has `counts` with a phase."""
        return ErrorBar(np.array([windows.start, windows.stop], dtype=np.float64), counts, self._variances)


class Watch:
    """Pass the same one with each block of a stream. It keeps the latest samples as context for the next."""

    def __init__(self) -> None:
        self.groups: list[tuple[slice, GroupWatch]] = []
        """With their channels. Empty before the first block with a phase."""
        self._lasting: dict[int, dict[str, ResultWarning]] = {}
        """By channel and code, the first warning that holds for all later phases."""
        self._wait = 0
        self.oldest_index = 0
        """The record index of the first sample that the checks may look at again."""
        self.swept_until = 0
        """The window behind the last one that has been demodulated."""
        self._buffer: SampleArray = np.empty((0, 0))
        self._held = range(0)
        """The record indices of the samples at the buffer's beginning."""

    def begin(self, groups: Sequence[slice], channels: int) -> None:
        self._wait = max(_WAITING_SAMPLES // channels, _LEAST_WAIT)
        self.groups = [(each, GroupWatch(each.stop - each.start, self._wait)) for each in groups]

    def news(self, warnings: dict[int, list[ResultWarning]], extent: Extent, final: bool) -> None:
        """Take from a block's warnings what earlier ones explain. The last block repeats the lasting ones."""
        for channel in {*warnings, *(self._lasting if final else ())}:
            new, lasting = warnings.get(channel, []), self._lasting.setdefault(channel, {})
            holding = [
                replace(each, ranges=((each.ranges[-1][0], extent.last),))
                for each in lasting.values()
                if each.ranges
            ]
            news = [each for each in without_consequences([*holding, *new]) if final or each in new]
            for each in news:
                if lasts_beyond(each, extent.last_phase):
                    lasting.setdefault(each.code, each)
            warnings[channel] = list(one_for_each_cause(news))

    def with_context(self, channels: SampleArray, start: int) -> tuple[SampleArray, int]:
        """A block's samples behind those kept from earlier ones, and the record index of the first."""
        stop = start + channels.shape[1]
        if not self._held or start > self._held.stop:
            self._buffer, self._held, self.oldest_index = channels.copy(), range(start, stop), start
        elif stop > self._held.stop:
            kind = np.promote_types(self._buffer.dtype, channels.dtype)
            if stop - self._held.start > self._buffer.shape[1] or kind != self._buffer.dtype:
                self._move(kind, stop - self._held.stop)
            first = self._held.start
            self._buffer[:, self._held.stop - first : stop - first] = channels[:, self._held.stop - start :]
            self._held = range(first, stop)
        return self._context(), self.oldest_index

    def forget(self, grid: WindowGrid, windows: range, next_index: int) -> None:
        """After a block, keep only the context of the windows that are not judged or not consumed yet."""
        self.swept_until = windows.stop
        first = grid.first_from(next_index)
        for _, group in self.groups:
            # A decimated phase that is still to come needs the warnings on its windows again.
            group.judged_until = min(group.judged_until, first)
        first = min(group.judged_until for _, group in self.groups)
        wanted = max(grid.start(max(first - MARGIN, 0)), next_index - 2 * self._wait)
        self.oldest_index = min(max(self.oldest_index, wanted), self._held.stop)
        if self._buffer.shape[1] > 2 * (self._held.stop - self.oldest_index + self._wait):
            self._move(self._buffer.dtype, 0)

    def _context(self) -> SampleArray:
        return self._buffer[:, self.oldest_index - self._held.start : len(self._held)]

    def _move(self, kind: np.dtype[np.generic], more: int) -> None:
        """Into a buffer with room for `more` samples and some to spare, so that few blocks cause a move."""
        context = self._context()
        needed = context.shape[1] + more
        self._buffer = np.empty((len(context), needed + min(3 * needed, self._wait)), dtype=kind)
        self._buffer[:, : context.shape[1]] = context
        self._held = range(self.oldest_index, self._held.stop)
