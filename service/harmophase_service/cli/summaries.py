"""What many channels have to say, in a few lines. `--json` and the files keep every channel's own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from harmophase.calibration.result import UNUSABLE

MOST_LISTED = 8
"""Channels that a table shows one by one."""
_MOST_RUNS = 20


def warning_lines(warnings: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """One line for all the channels that have a code, with the first one's message."""
    alike: dict[tuple[str, str | None], list[Mapping[str, Any]]] = {}
    for warning in warnings:
        own = warning["message"] if warning.get("channel") is None else None
        alike.setdefault((warning["code"], own), []).append(warning)
    for (code, _), group in alike.items():
        channels = sorted({each.get("channel") or 0 for each in group})
        named = f"{len(channels)} channels: {_as_runs(channels)}. " if channels[1:] else ""
        yield f"warning ({code}): {named}{group[0]['message']}"


def _as_runs(numbers: Sequence[int]) -> str:
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    text = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_MOST_RUNS])
    return f"{text} and {more} more" if (more := sum(map(len, runs[_MOST_RUNS:]))) else text


def across_channels(documents: Sequence[Mapping[str, Any] | None]) -> dict[str, Any]:
    """The channels' objects as one, with an array in place of each number. Unusable ones are left out."""
    usable = [
        each
        for each in documents
        if each and all(warning["code"] != UNUSABLE for warning in each.get("warnings", ()))
    ]
    merged: dict[str, Any] = {}
    for name in dict.fromkeys(name for each in usable for name in each):
        values = [each[name] for each in usable if each.get(name) is not None]
        if name == "effects":
            # The worst of each kind comes last, and so stays.
            rising = sorted((effect for each in values for effect in each), key=_harm)
            merged[name] = sorted({each["name"]: each for each in rising}.values(), key=_harm, reverse=True)
        elif not values or isinstance(values[0], list):
            continue
        elif isinstance(values[0], dict):
            merged[name] = across_channels(values)
        elif isinstance(values[0], np.ndarray):
            merged[name] = np.concatenate(values)
        else:
            merged[name] = values[0] if len(set(values)) == 1 else np.array(values, dtype=np.float64)
    return merged


def _harm(effect: Mapping[str, Any]) -> float:
    return float(effect["phase_error"] or 0)
