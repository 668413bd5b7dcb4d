"""Gather the warnings of channels, blocks and stages into a list that says each thing once."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from harmophase.problems import ResultWarning

Ranges = tuple[tuple[int, int], ...]

MAX_RANGES = 32
"""Enough to shade in a plot, and few enough to travel in a header."""
_SAME_CAUSE = {"calibration_misfit": ("model_misfit",), "calibration_drift": ("model_misfit",)}
"""For a calibration's warning, the warnings on the phase that only repeat it."""


def merge_ranges(ranges: Iterable[Sequence[int]]) -> Ranges:
    """At most `MAX_RANGES` rising ranges that cover all those given. The shortest gaps are closed first."""
    table = np.array(ranges if isinstance(ranges, np.ndarray) else list(ranges), dtype=np.int64)
    if not len(table):
        return ()
    table = table[np.argsort(table[:, 0], kind="stable")]
    firsts, lasts = table[:, 0], np.maximum.accumulate(table[:, 1])
    gaps = firsts[1:] - lasts[:-1] - 1
    widest = np.argsort(-gaps, kind="stable")[: MAX_RANGES - 1]
    kept = np.sort(widest[gaps[widest] > 0])
    return tuple(zip(firsts[[0, *(kept + 1)]].tolist(), lasts[[*kept, -1]].tolist(), strict=True))


def by_channel(warnings: Sequence[Iterable[ResultWarning]]) -> tuple[ResultWarning, ...]:
    """Each channel's warnings in one list, marked with the channel's index in the result."""
    named = len(warnings) > 1
    return tuple(
        replace(warning, channel=number, message=f"Channel {number}: " * named + warning.message)
        for number, channel in enumerate(warnings)
        for warning in channel
    )


def combined(first: ResultWarning, second: ResultWarning) -> ResultWarning:
    """The first warning, extended to the samples of both."""
    if first.ranges is None or second.ranges is None:
        return replace(first, ranges=None)
    return replace(first, ranges=merge_ranges(first.ranges + second.ranges))


def one_for_each_cause(warnings: Iterable[ResultWarning]) -> tuple[ResultWarning, ...]:
    """The warnings with one for each code and channel, less those that repeat a calibration's warning."""
    kinds: dict[tuple[str, int | None], ResultWarning] = {}
    for warning in warnings:
        kind = warning.code, warning.channel
        kinds[kind] = combined(kinds[kind], warning) if kind in kinds else warning
    for code, channel in list(kinds):
        for echo in _SAME_CAUSE.get(code, ()):
            if repeated := kinds.pop((echo, channel), None):
                kinds[code, channel] = combined(kinds[code, channel], repeated)
    return tuple(kinds.values())
