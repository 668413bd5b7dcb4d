"""Samples of any real type as float64 values on which the sums neither overflow nor lose the fringe."""

import math
from dataclasses import dataclass

import numpy as np

from harmophase.arrays import BoolArray, FloatArray, SampleArray
from harmophase.modulation import Modulation

_EXACT_INTEGERS = 2**53


@dataclass(frozen=True, eq=False)
class Converted:
    """`samples = origin + unit · values`. Missing samples have the value 0."""

    values: FloatArray
    origin: float
    unit: float
    missing: BoolArray | None
    lowest: float
    """The extremes of the finite samples, in their own unit; ±inf where there is none."""
    highest: float


def convert(samples: SampleArray, modulation: Modulation) -> Converted:
    missing = None
    if samples.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            samples = np.ascontiguousarray(samples, dtype=np.float64)
    lowest, highest = samples.min().item(), samples.max().item()
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        missing = ~np.isfinite(samples)
        lowest = float(samples.min(where=~missing, initial=np.inf))
        highest = float(samples.max(where=~missing, initial=-np.inf))
        samples = np.where(missing, 0.0, samples)
    size = max(-lowest, highest, abs(modulation.dark_offset), 0)
    origin, unit = 0.0, 1.0
    if modulation.bench.light or modulation.bench.crosstalk:
        origin = modulation.dark_offset
    elif samples.dtype.kind != "f" and highest - lowest < _EXACT_INTEGERS < size:
        samples = samples - samples.dtype.type(lowest)
        return Converted(samples.astype(np.float64, order="C"), lowest, unit, None, lowest, highest)
    values = np.ascontiguousarray(samples, dtype=np.float64)
    if size and not 1e-100 < size < 1e100:
        unit = math.ldexp(1.0, math.frexp(size)[1] - 1)
        values = values / unit
    return Converted(values - origin / unit if origin else values, origin, unit, missing, lowest, highest)
