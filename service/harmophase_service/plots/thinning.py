"""Reduce a long array to what a picture can show, without losing a peak or closing a gap."""

from itertools import pairwise

import numpy as np

from harmophase.arrays import FloatArray, IndexArray
from harmophase.interruption import checkpoint
from harmophase_service.arrays import BLOCK, Array

COLUMNS = 700
"""About one for each pixel of a panel's width."""


def floats(values: Array) -> FloatArray:
    """A slice as float64, with NaN for whatever is not finite."""
    converted = np.asarray(values).astype(np.float64)
    converted[np.isinf(converted)] = np.nan
    return converted


def thin(
    values: Array, columns: int = COLUMNS, *, logarithmic: bool = False
) -> tuple[IndexArray, FloatArray]:
    """Positions and values: both ends, and each column's least and greatest value and outermost NaN.

    The 1-D array is only sliced, a block at a time. `logarithmic` suits an axis on which position k is at
    log(k + 1).
    """
    count = len(values)
    if count <= 2 * columns:
        return np.arange(count), floats(values[:count])
    edges = np.geomspace(1, count + 1, columns + 1) - 1 if logarithmic else np.linspace(0, count, columns + 1)
    kept = {end: floats(values[end : end + 1])[0] for end in (0, count - 1)}
    for start, stop in pairwise(np.unique(np.rint(edges).astype(np.int64)).tolist()):
        positions, found = np.empty(0, np.int64), np.empty(0)
        for first in range(start, stop, BLOCK):
            checkpoint()
            block = floats(values[first : min(first + BLOCK, stop)])
            chosen = _landmarks(block)
            positions, found = np.append(positions, first + chosen), np.append(found, block[chosen])
            if first > start:
                chosen = _landmarks(found)
                positions, found = positions[chosen], found[chosen]
        kept.update(zip(positions.tolist(), found, strict=True))
    order = sorted(kept)
    return np.array(order), np.array([kept[position] for position in order])


def _landmarks(values: FloatArray) -> IndexArray:
    gaps = np.flatnonzero(np.isnan(values))
    if not len(gaps):
        return np.array(sorted({values.argmin(), values.argmax()}))
    extremes = [np.nanargmin(values), np.nanargmax(values)] if len(gaps) < len(values) else []
    return np.array(sorted({*extremes, gaps[0], gaps[-1]}))


def spread(count: int, most: int) -> IndexArray:
    """At most `most` of `count` positions, evenly spaced from the first to the last."""
    return np.rint(np.linspace(0, count - 1, min(count, most))).astype(np.int64)
