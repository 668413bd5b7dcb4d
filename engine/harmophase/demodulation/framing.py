"""Which windows of a block give a phase, and where the next block starts.

`ml` has a *context*: the windows on each side that its phase depends on. Without them it still gives a phase,
but not the one that a longer record would give. So a block holds its last windows back for the next one,
which begins with the context that it needs.

Neither may cost a short record or a short block its phases. A short record therefore gives its last windows
too, and a block that is too short for a context passes none on. The service keeps no state, so a block's
start tells which it is: one that begins with a context starts one sample ahead of a window.

No block knows whether it is the last. While the record is still short, windows are therefore held back only
from a caller who has announced the first block as one of several. The context carries that on to the next.
"""

from dataclasses import dataclass

from harmophase.demodulation.decimation import Decimator
from harmophase.demodulation.grid import WindowGrid

NOTICEABLE_LOSS = 0.04
"""The share of a record's phases that `auto` may leave out at its end."""


@dataclass(frozen=True)
class Frame:
    """`count` outputs, the windows that they use, and the window with which the next output begins."""

    windows: range
    count: int
    following: int
    next_index: int


@dataclass(frozen=True, eq=False)
class Framing:
    grid: WindowGrid
    decimator: Decimator
    context: int = 0
    """Windows on each side."""
    completes_short_records: bool = False

    def first_window(self, start: int) -> int:
        """The first that may give a phase, in a block that begins at this record index."""
        first = self.grid.first_from(start)
        marked = self.grid.start(first) == start + 1 and (first + self.context) % self.decimator.factor == 0
        return first + self.context * marked

    def settled(self, first: int, stop: int) -> Frame:
        """The outputs from window `first` on that no sample from index `stop` on can change."""
        return self._frame(first, self._end(stop) - self.context, passes_context=True)

    def block(self, start: int, stop: int, *, announced: bool) -> Frame | None:
        """Of the samples between two record indices; `None` if only more samples can help.

        `announced` says that this is the first of several blocks.
        """
        first, end, decimator = self.first_window(start), self._end(stop), self.decimator
        context_given = first - self.grid.first_from(start)
        # Every later block of this length then has an output that is settled.
        is_long = end - first + context_given >= 2 * self.context + decimator.length + decimator.factor
        settled = self.settled(first, stop)
        whole = self._frame(first, end, passes_context=is_long and context_given > 0)
        so_far = decimator.usable(range(end))[1]
        loss_is_noticeable = self.completes_short_records and (
            whole.count - settled.count > NOTICEABLE_LOSS * so_far
        )
        if settled.count and (context_given or (is_long and (announced or not loss_is_noticeable))):
            return settled
        # What lies beyond the last block's final output tells a record's remainder from a short block.
        beyond = end - (first - decimator.factor + decimator.length)
        if context_given and beyond >= self.context and not loss_is_noticeable:
            return None
        return whole if whole.count or (context_given and beyond < 0) else None

    def samples_needed(self, start: int) -> int:
        """How many samples from index `start` give one output."""
        first = self.decimator.usable(range(self.first_window(start), 0))[0].start
        context = first - self.grid.first_from(start) >= self.context > 0
        return self.grid.end(first + self.decimator.length - 1 + self.context * context) - start

    def _end(self, stop: int) -> int:
        return self.grid.within(0, stop).stop

    def _frame(self, first: int, end: int, *, passes_context: bool) -> Frame:
        windows, count = self.decimator.usable(range(first, end))
        following = windows.start + count * self.decimator.factor
        if passes_context and following > self.context > 0:
            return Frame(windows, count, following, self.grid.start(following - self.context) - 1)
        return Frame(windows, count, following, self.grid.start(following))
