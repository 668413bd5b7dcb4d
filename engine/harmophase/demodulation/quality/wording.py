"""The warnings for the events that the checks found."""

from dataclasses import dataclass, replace

import numpy as np

from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.notices import merge_ranges, without_consequences
from harmophase.demodulation.quality.events import Events
from harmophase.problems import ResultWarning


@dataclass(frozen=True)
class Extent:
    """The record indices that a block's warnings may name."""

    first: int
    last_phase: int
    """That of its last phase. Only an event whose aftermath lasts reaches beyond it."""
    last: int
    reach: int
    """The windows on each side of a decimated phase that enter it."""


def word(events: Events, kernel: Kernel, extent: Extent) -> dict[int, list[ResultWarning]]:
    """By channel: one warning for each code, in the order of the record."""
    events = events[np.lexsort((events.place, events.channel))]
    kinds: dict[tuple[int, str], list[int]] = {}
    for number, (channel, cause) in enumerate(zip(events.channel.tolist(), events.cause, strict=True)):
        kinds.setdefault((channel, cause.code), []).append(number)
    warnings: dict[int, list[ResultWarning]] = {}
    for (channel, _), members in kinds.items():
        warnings.setdefault(channel, []).append(_warning(events[np.array(members)], kernel, extent))
    return {channel: without_consequences(each) for channel, each in warnings.items()}


def _warning(events: Events, kernel: Kernel, extent: Extent) -> ResultWarning:
    grid, cause = kernel.grid, events.cause[0]
    margin, runs = (extent.reach + 0.5) * grid.step, np.stack([events.first, events.last], axis=1)
    bounds = grid.centre(0) + grid.step * runs + (-margin, margin)
    ranges = np.rint(bounds).astype(np.int64).clip(extent.first, extent.last_phase)
    place = f"near sample {grid.centre(int(events.place[0])):.0f}"
    message = cause.message.format(place=place, algorithm=kernel.scheme.name)
    # Two batches both report an event at their seam.
    ends = np.unique(runs[events.symptoms > 0], axis=0)
    if (places := 1 + np.count_nonzero(ends[1:, 0] > ends[:-1, 1])) > 1:
        message += f" There are {places} such places."
    if len(lasting := np.flatnonzero(events.aftermath != "")):
        earliest = lasting[ranges[lasting, 0].argmin()]
        message += f" From sample {ranges[earliest, 0]} on, the phase {events.aftermath[earliest]}."
        ranges[earliest, 1] = extent.last
    elif events.symptoms[0]:
        message += " The phase behind joins up, with its sign and its turns."
    warning: ResultWarning = replace(cause, message=message, ranges=merge_ranges(ranges))
    return warning
