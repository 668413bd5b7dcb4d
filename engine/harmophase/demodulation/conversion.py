"""Samples of any real type as float64 values on which the sums neither overflow nor lose the fringe."""

import math
from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, SampleArray
from harmophase.modulation import Modulation

_EXACT_INTEGERS = 2**53
_SAFE_SIZES = (1e-100, 1e100)


@dataclass(frozen=True, eq=False)
class Converted:
    """Channels × samples, with `samples = origin + unit · values`. Missing samples have the value 0."""

    values: FloatArray
    origin: float
    unit: FloatArray | None
    """A column; `None` where it is 1 throughout."""
    missing: BoolArray | None
    extremes: FloatArray
    """Each channel's lowest and highest finite sample; ±inf where it has none."""
    size: FloatArray
    """The larger magnitude of those two."""


def light_origin(modulation: Modulation) -> float:
    """The reading from which the sums count. Only a modulated light cares where it is."""
    return modulation.dark_offset if modulation.bench.light or modulation.bench.crosstalk else 0.0


def without_pedestal(samples: SampleArray, modulation: Modulation) -> tuple[SampleArray, FloatArray | float]:
    """Integers that float64 would round, less each channel's lowest; and that column."""
    bench = modulation.bench
    if samples.dtype.kind == "f" or samples.dtype.itemsize < 8 or bench.light or bench.crosstalk:
        return samples, 0.0
    lowest = samples.min(axis=1, keepdims=True)
    lowest *= np.abs(lowest.astype(np.float64)) > np.maximum(
        samples.max(axis=1, keepdims=True).astype(np.float64) - lowest, _EXACT_INTEGERS / 2
    )
    return (samples - lowest, lowest.astype(np.float64)) if lowest.any() else (samples, 0.0)


def convert(samples: SampleArray, modulation: Modulation) -> Converted:
    if samples.dtype.kind == "f" and samples.dtype.itemsize > 8:
        with np.errstate(over="ignore"):
            samples = samples.astype(np.float64)
    if samples.strides[1] != samples.itemsize or not samples.dtype.isnative:
        samples = samples.astype(np.float64, order="C")
    extremes, missing = np.array([samples.min(axis=1), samples.max(axis=1)], dtype=np.float64), None
    size = np.maximum(-extremes[0], extremes[1])
    if not math.isfinite(largest := size.max()):
        known = np.isfinite(samples)
        extremes[0] = samples.min(axis=1, where=known, initial=np.inf)
        extremes[1] = samples.max(axis=1, where=known, initial=-np.inf)
        samples, missing = np.where(known, samples, 0), ~known
        largest = (size := np.maximum(-extremes[0], extremes[1]).clip(0)).max()
    values, origin, unit = samples.astype(np.float64, copy=False), light_origin(modulation), None
    if max(largest, abs(origin)) > _SAFE_SIZES[1] or size.min() < _SAFE_SIZES[0]:
        unit = np.ldexp(1.0, np.frexp(np.maximum(size, abs(origin)))[1] - 1)[:, None]
        values = values / unit
    if origin:
        values = values - (origin if unit is None else origin / unit)
    return Converted(values, origin, unit, missing, extremes, size)
