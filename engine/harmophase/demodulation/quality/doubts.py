"""What the checks found in one channel, and its wording as warnings."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import IndexArray
from harmophase.demodulation.kernel import Kernel
from harmophase.demodulation.notices import merge_ranges
from harmophase.demodulation.quality import causes
from harmophase.problems import ResultWarning

NOWHERE = np.empty((0, 2), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Doubt:
    """One cause, and the windows that it affects."""

    cause: ResultWarning
    """One of `causes`."""
    runs: IndexArray
    """Rows of a first and a last window, by their numbers in the record, rising."""
    place: int
    """The window to name."""
    lasting_from: int | None = None
    """The window from which on every phase is in doubt."""
    brief: bool = False
    """Whether the runs are separate incidents, across which the phase was followed."""
    detail: str = ""
    remedy: str = ""


@dataclass(frozen=True)
class Extent:
    """The record indices that a block's warnings may name."""

    first: int
    last_phase: int
    """That of its last phase. Only a doubt that holds for all later phases reaches beyond it."""
    last: int
    reach: int
    """The windows on each side of a decimated phase that enter it."""


def word(doubts: Iterable[Doubt], kernel: Kernel, extent: Extent) -> list[ResultWarning]:
    """One warning for each code, in the order of the record."""
    by_code: dict[str, list[Doubt]] = {}
    for doubt in sorted(doubts, key=lambda each: each.place):
        by_code.setdefault(doubt.cause.code, []).append(doubt)
    return [_warning(group, kernel, extent) for group in by_code.values()]


def _warning(group: list[Doubt], kernel: Kernel, extent: Extent) -> ResultWarning:
    grid, first = kernel.grid, group[0]
    margin = (extent.reach + 0.5) * grid.step
    runs = np.concatenate([each.runs for each in group])
    bounds = grid.centre(0) + grid.step * runs + (-margin, margin)
    ranges = np.rint(bounds).astype(np.int64).clip(extent.first, extent.last_phase).tolist()
    message = first.cause.message.format(
        place=f"near sample {grid.centre(first.place):.0f}",
        algorithm=kernel.scheme.name,
        detail=first.detail,
        remedy=first.remedy,
    )
    # Two batches both report an incident at their seam.
    ends = np.unique(np.concatenate([NOWHERE, *(each.runs for each in group if each.brief)]), axis=0)
    if (incidents := 1 + np.count_nonzero(ends[1:, 0] > ends[:-1, 1])) > 1:
        message += f" There are {incidents} such places."
    if lasting := [(each.lasting_from, each.cause) for each in group if each.lasting_from is not None]:
        window, cause = min(lasting, key=lambda each: each[0])
        onset = int(np.clip(round(grid.centre(window) - margin), extent.first, extent.last_phase))
        ranges.append([onset, extent.last])
        message += f" From sample {onset} on, the phase {causes.AFTERMATH.get(cause, causes.LOST_TURNS)}."
    elif first.brief:
        message += " The phase behind joins up, with its sign and its turns."
    return replace(first.cause, message=message, ranges=merge_ranges(ranges))
