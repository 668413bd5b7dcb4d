"""Join the results of a record's blocks, or of a stream, into one."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from harmophase.demodulation.notices import combined, lasts_beyond, one_for_each_cause
from harmophase.demodulation.result import Demodulation
from harmophase.drift import Drift
from harmophase.problems import HarmophaseError, ResultWarning

ARRAYS = ("phase", "amplitude", "offset", "displacement", "measurand", "uncertainty")


def join(parts: Iterable[Demodulation]) -> Demodulation:
    """One result from consecutive ones. Each kind of warning is given once, with the ranges of all parts."""
    parts = list(parts)
    summary = Summary()
    for part in parts:
        summary.add(part)
    if len(parts) == 1:
        return parts[0]
    # A stream that calibrates does not know its beams before its first phase.
    parts = [part for part in parts if part.phase.shape[:-1] == parts[-1].phase.shape[:-1] or part.phase.size]
    joined: dict[str, Any] = {
        name: np.concatenate(arrays, axis=-1)
        for name in ARRAYS
        if (arrays := [getattr(part, name) for part in parts if getattr(part, name) is not None])
    }
    return replace(summary.result(), **joined)


class Summary:
    """Everything of a joined result but its long arrays, for callers that keep those elsewhere."""

    def __init__(self) -> None:
        self._last: Demodulation | None = None
        self._first_index: float | None = None
        self._last_phase = 0.0
        self._warnings: tuple[ResultWarning, ...] = ()
        self._repeated: set[tuple[str, int | None]] = set()
        self._squared_errors: defaultdict[int, float] = defaultdict(float)
        self._phases: Counter[int] = Counter()
        self._drifts: list[tuple[Drift, ...]] = []

    def add(self, part: Demodulation) -> None:
        self._extend_lasting_warnings(part)
        self._last = part
        if self._first_index is None and part.phase.size:
            self._first_index = part.first_index
        earlier = {(warning.code, warning.channel): warning for warning in self._warnings}
        for warning in part.warnings:
            if earlier.get(kind := (warning.code, warning.channel), warning).message != warning.message:
                self._repeated.add(kind)
        self._warnings = one_for_each_cause((*self._warnings, *part.warnings))
        for channel, (error, phase) in enumerate(
            zip(part.phase_uncertainties, np.atleast_2d(part.phase), strict=False)
        ):
            if error is not None:
                count = int(np.isfinite(phase).sum())
                self._squared_errors[channel] += count * error**2
                self._phases[channel] += count
        if any(len(drift.index) for drift in part.drifts):
            self._drifts.append(part.drifts)

    def _extend_lasting_warnings(self, part: Demodulation) -> None:
        """A block knows nothing of earlier damage that puts all later phases in doubt."""
        if not part.phase.size:
            return
        before, self._last_phase = self._last_phase, part.first_index + part.step * (part.phase.shape[-1] - 1)
        later = ((math.ceil(before), math.ceil(self._last_phase) + 1),)
        self._warnings = tuple(
            combined(each, replace(each, ranges=later)) if lasts_beyond(each, before) else each
            for each in self._warnings
        )

    def result(self) -> Demodulation:
        """The joined result, with the last part's arrays."""
        if self._last is None:
            raise HarmophaseError("too_few_samples", "There is no result to join. Give at least one.")
        warnings = tuple(
            replace(first, message=f"{first.message} Later blocks had this too.")
            if (first.code, first.channel) in self._repeated
            else first
            for first in self._warnings
        )
        drifts = tuple(
            Drift(
                *(np.concatenate([getattr(piece, field.name) for piece in pieces]) for field in fields(Drift))
            )
            for pieces in zip(*self._drifts, strict=True)
        )
        first_index = self._last.first_index if self._first_index is None else self._first_index
        errors = tuple(
            math.sqrt(self._squared_errors[channel] / count) if (count := self._phases[channel]) else None
            for channel in range(len(self._last.last_phases))
        )
        return replace(
            self._last, first_index=first_index, warnings=warnings, drifts=drifts, phase_uncertainties=errors
        )
