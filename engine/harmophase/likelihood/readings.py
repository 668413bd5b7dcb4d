"""Samples of any real type and scale as float64 values, equalised, with their gaps marked."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, SampleArray
from harmophase.likelihood.equaliser import Equaliser

_EXACT_INTEGERS = 2**53
_SHORTEST_HOLD = 8
"""Samples. With fewer a period, coarse steps of the digitiser can make a whole period equal by chance."""
_PLAIN_SIZES = (1e-100, 1e100)
"""Samples of these sizes need no unit of their own for their sums to stay finite."""


@dataclass(frozen=True, eq=False)
class Readings:
    """Equalised samples are `origin + unit · values`. Those that are `missing` have the value 0."""

    values: FloatArray
    missing: BoolArray | None
    origin: float
    unit: float


def read(samples: SampleArray, origin: float | None, equaliser: Equaliser, period: float) -> Readings:
    """The equaliser's reach is lost at each end and around each gap. Without an `origin`, any will do."""
    if origin is None and samples.dtype.kind in "iu" and samples.dtype.itemsize > 4:
        lowest = samples.min()
        if int(samples.max()) - int(lowest) < _EXACT_INTEGERS:
            above = read((samples - lowest).astype(np.float64), None, equaliser, period)
            return replace(above, origin=float(lowest))
    origin = origin or 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        values = samples.astype(np.float64)
    _mark_holds(values, max(math.ceil(period), _SHORTEST_HOLD))
    missing, size = None, max(-values.min(), values.max())
    if not math.isfinite(size):
        missing = ~np.isfinite(values)
        values[missing] = origin
        size = np.abs(values).max()
    unit = power_of_two(max(size, abs(origin)))
    if _PLAIN_SIZES[0] < unit < _PLAIN_SIZES[1]:
        unit = 1.0
    else:
        values /= unit
    if origin:
        values -= origin / unit
    values = equaliser(values)
    if missing is not None and (reach := equaliser.reach):
        before = np.concatenate([[0], np.cumsum(missing)])
        missing = before[2 * reach + 1 :] > before[: -2 * reach - 1]
        values[missing] = 0
    return Readings(values, missing, origin, unit)


def _mark_holds(values: FloatArray, length: int) -> None:
    """Make a gap of each run of at least `length` equal values, which holds no fringe."""
    stride = length // 2
    coarse = values[::stride]
    if not (coarse[1:] == coarse[:-1]).any():
        return
    lengths = np.diff(np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]])))
    if lengths.max() >= length:
        values[np.repeat(lengths >= length, lengths)] = np.nan


def power_of_two(size: float) -> float:
    """A unit near `size`. Division by it is exact, so the choice of a tile's unit changes no result."""
    return math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0
