"""Join the results of a record's blocks, or of a stream, into one."""

import re
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from harmophase.demodulation.result import Demodulation
from harmophase.drift import Drift
from harmophase.problems import HarmophaseError, ResultWarning

ARRAYS = ("phase", "amplitude", "offset", "displacement")


def join(parts: Iterable[Demodulation]) -> Demodulation:
    """One result from consecutive ones. Of each kind of warning the first is kept."""
    parts = list(parts)
    summary = Summary()
    for part in parts:
        summary.add(part)
    if len(parts) == 1:
        return parts[0]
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
        self._warnings: dict[tuple[str, str], ResultWarning] = {}
        self._repeated: set[tuple[str, str]] = set()
        self._drifts: list[tuple[Drift, ...]] = []

    def add(self, part: Demodulation) -> None:
        self._last = part
        if self._first_index is None and part.phase.size:
            self._first_index = part.first_index
        for warning in part.warnings:
            channel = re.match(r"(Channel \d+: )?", warning.message)
            kind = warning.code, channel[0] if channel else ""
            if self._warnings.setdefault(kind, warning) != warning:
                self._repeated.add(kind)
        if any(len(drift.index) for drift in part.drifts):
            self._drifts.append(part.drifts)

    def result(self) -> Demodulation:
        """The joined result, with the last part's arrays."""
        if self._last is None:
            raise HarmophaseError("too_few_samples", "There is no result to join. Give at least one.")
        warnings = tuple(
            replace(first, message=f"{first.message} Later blocks had this too.")
            if kind in self._repeated
            else first
            for kind, first in self._warnings.items()
        )
        drifts = tuple(
            Drift(
                *(np.concatenate([getattr(piece, field.name) for piece in pieces]) for field in fields(Drift))
            )
            for pieces in zip(*self._drifts, strict=True)
        )
        first_index = self._last.first_index if self._first_index is None else self._first_index
        return replace(self._last, first_index=first_index, warnings=warnings, drifts=drifts)
