"""Samples of any real type and scale as float64 values near 1, equalised, with their gaps marked."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, SampleArray
from harmophase.likelihood.equaliser import Equaliser

_EXACT_INTEGERS = 2**53
_SHORTEST_HOLD = 8
"""Samples. With fewer a period, coarse steps of the digitiser can make a whole period equal by chance."""
_NEIGHBOURS, _WILD = 9, 12.0
"""A sample is cut down to so many times the usual swing of this many periods around it. The tracks tie each
instant to its neighbours, so an absurd value would otherwise spoil the phase far and wide."""
_PROBES = 8
"""That swing is read from about so many samples of a period."""


@dataclass(frozen=True, eq=False)
class Readings:
    """Equalised samples are `origin + unit · values`. Those that are not `known` have the value 0."""

    values: FloatArray
    known: BoolArray | None
    gaps: BoolArray | None
    """Where the record itself lacks samples, as against beyond its ends."""
    restored: FloatArray | None
    """The part of the values that AC coupling had taken."""
    origin: float
    unit: float


def read(
    samples: SampleArray, origin: float | None, equaliser: Equaliser, period: float, padding: tuple[int, int]
) -> Readings:
    """The equaliser's reach is lost at each end and around each gap. Without an `origin`, any will do.

    `padding` is the number of unknown samples to put before and behind. The cells begin with the first.
    """
    if origin is None and samples.dtype.kind in "iu" and samples.dtype.itemsize > 4:
        lowest = samples.min()
        if int(samples.max()) - int(lowest) < _EXACT_INTEGERS:
            above = read((samples - lowest).astype(np.float64), None, equaliser, period, padding)
            return replace(above, origin=float(lowest))
    origin = origin or 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        values = samples.astype(np.float64)
    _mark_holds(values, max(math.ceil(period), _SHORTEST_HOLD))
    gaps, (lowest, highest) = None, (values.min(), values.max())
    if not math.isfinite(lowest / 2 + highest / 2):
        gaps = ~np.isfinite(values)
        values[gaps] = np.nan
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    swing = _tamed(values, highest / 2 - lowest / 2, max(round(period), _PROBES))
    unit = math.ldexp(1.0, math.frexp(max(swing, 1e-16 * abs(origin)) or 1.0)[1] - 1)
    values /= unit
    if origin:
        values -= origin / unit
    if gaps is not None:
        values[gaps] = 0
        if reach := equaliser.reach:
            before = np.concatenate([[0], np.cumsum(gaps)])
            gaps = before[2 * reach + 1 :] > before[: -2 * reach - 1]
    values, restored = equaliser(values)
    if gaps is None and not any(padding):
        return Readings(values, None, None, restored, origin, unit)
    known = np.pad(np.ones(len(values), dtype=np.bool_) if gaps is None else ~gaps, padding)
    if gaps is not None:
        values[gaps], gaps = 0, np.pad(gaps, padding)
    restored = None if restored is None else np.pad(restored, padding) * known
    return Readings(np.pad(values, padding), known, gaps, restored, origin, unit)


def _tamed(values: FloatArray, whole_swing: float, length: int) -> float:
    """Cut wild values down in place, and return half of the largest swing that is left."""
    from scipy.ndimage import median_filter

    if not whole_swing > 0:
        return 0.0
    if len(values) < _NEIGHBOURS * length:
        return whole_swing
    probes = np.ascontiguousarray(
        values[: len(values) // length * length].reshape(-1, length)[:, :: length // _PROBES].T
    )
    lows, highs = np.fmin.reduce(probes) / 2, np.fmax.reduce(probes) / 2
    if whole_swing <= _WILD / 2 * np.fmin.reduce(highs - lows):
        return whole_swing
    seen = ~np.isnan(lows)
    middles, swings = (
        median_filter(each[seen], _NEIGHBOURS, mode="mirror") for each in (highs + lows, highs - lows)
    )
    nearest = np.repeat(np.maximum(np.cumsum(seen) - 1, 0), length)
    nearest = np.pad(nearest, (0, len(values) - len(nearest)), "edge")
    with np.errstate(over="ignore"):
        reach = _WILD * swings[nearest]
        values.clip(middles[nearest] - reach, middles[nearest] + reach, out=values)
    return float(np.fmax.reduce(values) / 2 - np.fmin.reduce(values) / 2)


def _mark_holds(values: FloatArray, length: int) -> None:
    """Make a gap of each run of at least `length` equal values, which holds no fringe."""
    stride = length // 2
    coarse = values[::stride]
    if not (coarse[1:] == coarse[:-1]).any():
        return
    lengths = np.diff(np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]])))
    if lengths.max() >= length:
        values[np.repeat(lengths >= length, lengths)] = np.nan
