"""Gather the warnings of channels, blocks and stages into a list that says each thing once."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from harmophase.demodulation.quality import causes
from harmophase.problems import ResultWarning

Ranges = tuple[tuple[int, int], ...]

MAX_RANGES = 32
"""Enough to shade in a plot, and few enough to travel in a header."""
_SAME_CAUSE = {
    "model_misfit": "calibration_misfit",
    "calibration_drift": "model_misfit",
}
"""For a warning, the one of another stage that only repeats it."""
_PLACED = {
    "clipping": "calibration_clipped",
    "lost_samples": "calibration_partial",
    "modulation_step": "calibration_partial",
}
"""For a warning with ranges, the calibration's warning that says the same without them."""
_LASTING = frozenset(each.code for each in vars(causes).values() if isinstance(each, ResultWarning)) - {
    causes.MOTION.code
}
"""The warnings that can hold for all later phases."""
_CONSEQUENCES = frozenset(each.code for each in (causes.MISFIT, causes.MOTION))
_EXPLANATIONS = frozenset(
    each.code
    for each in (causes.MIRRORED, causes.MODULATION_STEP, causes.TOO_FAST, causes.FADE, causes.CLIPPING)
)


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


def lasts_beyond(warning: ResultWarning, last_phase: float) -> bool:
    """Whether a warning of the checks also holds for what follows the phase at that record index."""
    return warning.code in _LASTING and any(last > math.ceil(last_phase) for _, last in warning.ranges or ())


def without_consequences(warnings: Sequence[ResultWarning]) -> list[ResultWarning]:
    """The warnings less a misfit or a motion that lies wholly in the ranges of a cause that explains it."""

    def explained(warning: ResultWarning) -> bool:
        reasons = [
            stretch
            for each in warnings
            if each.code in _EXPLANATIONS and each.channel == warning.channel
            for stretch in each.ranges or ()
        ]
        return bool(warning.ranges) and all(
            any(begin <= first and last <= end for begin, end in reasons)
            for first, last in warning.ranges or ()
        )

    return [each for each in warnings if not (each.code in _CONSEQUENCES and explained(each))]


def one_for_each_cause(warnings: Iterable[ResultWarning]) -> tuple[ResultWarning, ...]:
    """The warnings with one for each code and channel, less those that only repeat another."""
    kinds: dict[tuple[str, int | None], ResultWarning] = {}
    for warning in warnings:
        kind = warning.code, warning.channel
        kinds[kind] = combined(kinds[kind], warning) if kind in kinds else warning
    for code, echo in _SAME_CAUSE.items():
        for channel in [channel for each, channel in kinds if each == code]:
            if repeated := kinds.pop((echo, channel), None):
                kinds[code, channel] = combined(kinds[code, channel], repeated)
    for code, channel in list(kinds):
        kinds.pop((_PLACED.get(code, ""), channel), None)
    return tuple(without_consequences(list(kinds.values())))
