"""The step of a time or index column, and whether it is even once rounding is allowed for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from harmophase.arrays import FloatArray, SampleArray

_BLOCK = 2**15
_FEWEST_ENVELOPE_PAIRS = 8
_JITTER = 0.01
"""A stamp may lie this share of a step off the even grid, beyond its rounding."""


class Values(Protocol):
    """A 1-D array, or a column on disk that is sliced like one."""

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> SampleArray: ...


@dataclass(frozen=True)
class Steps:
    """`step` is in the column's unit, and 0 if it does not rise. `error` is its relative uncertainty.

    A `fault` shows first at the sample `where`; `lost` counts the rows that are missing.
    """

    step: float
    error: float = 0.0
    fault: Literal["dropped", "uneven"] | None = None
    where: int = 0
    lost: int = 0


def is_ramp(values: Values) -> bool:
    """Whether the values start as a time column does: rising almost throughout, at a steady pace."""
    head = values[:4096]
    head = head[np.isfinite(head)]
    if len(head) < 3:
        return False
    head = _since(head, head[0])
    steps = np.diff(head)
    if np.count_nonzero(steps < 0) > 0.01 * len(steps):
        return False
    # Strides long enough to span the repeats of coarse stamps.
    stride = min(4 * len(steps) // max(int(np.count_nonzero(steps)), 1) - 3, max(len(steps) // 4, 1))
    strides = np.diff(head[::stride])
    pace = np.median(strides)
    steady = np.abs(strides - pace) <= 0.51 * pace
    return bool(pace > 0 and np.mean(steady) >= 0.75)


def is_envelope(stamps: Values, signal: Values) -> bool:
    """Whether each stamp comes twice, with a minimum and a maximum.

    Coarse stamps may come twice too, but then the signal rises in some pairs and falls in others.
    """
    n_pairs = min(len(stamps), len(signal), _BLOCK) // 2
    pairs = stamps[: 2 * n_pairs].reshape(n_pairs, 2)
    if np.any(pairs[:, 0] != pairs[:, 1]) or not np.all(pairs[1:, 0] > pairs[:-1, 0]):
        return False
    first, second = signal[: 2 * n_pairs].reshape(n_pairs, 2).T
    rises, falls = np.count_nonzero(second > first), np.count_nonzero(second < first)
    # A signal that only drifts keeps its direction from one pair to the next as well.
    turns = np.count_nonzero(first[1:] < second[:-1] if rises else first[1:] > second[:-1])
    return bool(min(rises, falls) == 0 and min(rises + falls, turns) >= _FEWEST_ENVELOPE_PAIRS)


def measure_steps(values: Values) -> Steps:
    """The step over the whole span, in constant memory. Missing stamps are passed over."""
    first, last = _finite_end(values, 1), _finite_end(values, -1)
    if first is None or last is None or first == last:
        return Steps(0.0)
    origin = values[first : first + 1][0]
    span = float(_since(values[last : last + 1], origin)[0])
    step = span / (last - first)
    if not 0 < step < np.inf:
        return _fault(values, origin, first, 0.0)

    worst, where = 0.0, first
    for start, block in _blocks(values):
        grid = np.arange(start - first, start - first + len(block), dtype=np.float64)
        grid *= step
        grid -= _since(block, origin)
        if (off := np.fmax.reduce(np.abs(grid, out=grid))) > worst:
            worst, where = float(off), start + int(np.nanargmax(grid))
    if worst <= _JITTER * step:
        return Steps(step, 2 * worst / span)

    ends = np.concatenate([values[first : first + 512], values[max(last - 511, 0) : last + 1]])
    rounding = _resolution(ends)
    quantum = float(np.fmax.reduce(rounding))
    if worst <= quantum + _JITTER * step:
        uniform = quantum < 1.5 * np.fmin.reduce(rounding) and 0.75 < step / quantum < 1.33
        if _only_rounded(values, origin, step, quantum if uniform else None):
            return Steps(step, quantum / span)
    return _fault(values, origin, where, step, quantum)


def _blocks(values: Values) -> Iterator[tuple[int, SampleArray]]:
    """Blocks that overlap by one value, so that every step lies in one of them."""
    for start in range(0, len(values) - 1, _BLOCK):
        yield start, values[start : start + _BLOCK + 1]


def _since(block: SampleArray, origin: np.generic) -> FloatArray:
    """Times since `origin`. Integers are subtracted first: nanoseconds since 1970 do not fit a float."""
    if block.dtype.kind == "f":
        return np.where(np.isinf(block), np.nan, np.subtract(block, origin, dtype=np.float64))
    return (block.astype(np.int64) - origin.astype(np.int64)).astype(np.float64)


def _finite_end(values: Values, direction: int) -> int | None:
    for start in range(0, len(values), _BLOCK)[::direction]:
        found = np.flatnonzero(np.isfinite(values[start : start + _BLOCK]))
        if len(found):
            return start + int(found[::direction][0])
    return None


def _resolution(stamps: SampleArray) -> FloatArray:
    """How coarsely each stamp was rounded: to decimal places, to significant digits, or to a float32."""
    sizes = np.abs(stamps.astype(np.float64))
    usable = np.isfinite(sizes) & (sizes > 0)
    if not usable.any():
        return np.zeros(len(sizes))
    decades = 10.0 ** np.floor(np.log10(np.where(usable, sizes, sizes[usable].min())))
    every = max(int(np.count_nonzero(usable)) // 1000, 1) | 1
    tried, tried_decades = sizes[usable][::every], decades[usable][::every]

    def coarsest(units: FloatArray | float) -> float:
        for share in 10.0 ** -np.arange(16):
            counts = tried / (units * share)
            if np.all(np.abs(counts - np.rint(counts)) <= 1e-15 * counts):
                return float(share)
        return 0.0

    top = float(tried_decades.max())
    decimal: FloatArray = np.maximum(top * coarsest(top), decades * coarsest(tried_decades))
    single = np.abs(tried.astype(np.float32) - tried) <= decimal[usable][::every] / 2
    if single.all() and np.any(tried != np.rint(tried)):
        decimal += np.spacing(sizes.astype(np.float32))
    return decimal + (2 * np.spacing(sizes) if stamps.dtype.kind == "f" else 0.0)


def _only_rounded(values: Values, origin: np.generic, step: float, quantum: float | None) -> bool:
    """Whether rounding explains every step.

    Where stamps are rounded to about one step (`quantum`), a lost row looks just like a step that was rounded
    up. But rounding does that again and again, at a regular distance.
    """
    previous, count, nearest, farthest = -1, 0, len(values), 0
    for start, block in _blocks(values):
        steps, rounding = np.diff(_since(block, origin)), _resolution(block)
        if np.any(np.abs(steps - step) > np.maximum(rounding[1:], rounding[:-1]) + 2 * _JITTER * step):
            return False
        if quantum and len(odd := start + np.flatnonzero(np.abs(steps - quantum) > quantum / 2)):
            distances = np.diff(odd, prepend=previous)
            nearest = int(distances[0 if count else 1 :].min(initial=nearest))
            previous, count, farthest = int(odd[-1]), count + len(odd), max(farthest, int(distances.max()))
    return not quantum or (count >= 3 and max(farthest, len(values) - 1 - previous) <= nearest + 2)


def _fault(values: Values, origin: np.generic, where: int, mean: float, quantum: float = 0.0) -> Steps:
    """Tell lost rows from other unevenness. `where` is the stamp farthest from the even grid."""
    head = np.diff(_since(values[:_BLOCK], origin))
    head = head[np.isfinite(head)]
    usual = float(np.quantile(head, 0.5, method="lower")) if len(head) else 0.0
    if not usual > 0:
        return Steps(mean, 0.0, "uneven", max(where, 1))
    slack = 0.1 * usual + (quantum if quantum < 0.4 * usual else 0.0)
    # The mean of the ordinary steps is not rounded, as each of them is.
    total, count, lost, whole, first_odd = 0.0, 0, 0.0, True, None
    for start, block in _blocks(values):
        steps = np.diff(_since(block, origin))
        ordinary = np.abs(steps - usual) <= slack
        total, count = total + float(steps[ordinary].sum()), count + int(ordinary.sum())
        if len(odd := np.flatnonzero(~ordinary & np.isfinite(steps))):
            first_odd = first_odd or start + int(odd[0]) + 1
            rows = steps[odd] / (total / count if count else usual)
            whole &= bool(np.all((rows > 1.5) & (np.abs(rows - np.rint(rows)) <= slack / usual)))
            lost += float(np.rint(rows).sum()) - len(odd)
    if first_odd and whole and lost < 1e15:
        return Steps(total / count, 0.0, "dropped", first_odd, int(lost))
    return Steps(
        total / count if count > 0.9 * len(values) or not mean else mean, 0.0, "uneven", first_odd or where
    )
