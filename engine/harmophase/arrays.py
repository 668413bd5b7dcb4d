"""Array types and small array helpers that the whole engine shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
BoolArray = NDArray[np.bool_]
IndexArray = NDArray[np.int64]
SampleArray = NDArray[Any]
"""Samples in the integer or float type in which they arrived."""

TURN = 2 * np.pi
ANY_ANGLE = np.pi / np.sqrt(3)
"""The standard deviation of an angle of which nothing is known."""
GOLDEN = (np.sqrt(5) - 1) / 2
"""Its multiples are the farthest from repeating."""
TINY = 1e-300
"""Keeps a quotient finite."""


def wrap(angle: ArrayLike) -> FloatArray:
    """Bring angles into (−π, π] by whole turns."""
    angle = np.asarray(angle, dtype=np.float64)
    wrapped: FloatArray = angle - TURN * np.ceil(angle / TURN - 0.5)
    return wrapped


def or_zero(values: NDArray[Any]) -> FloatArray:
    """With 0 in place of NaN, in a tenth of the time of `np.nan_to_num`."""
    return np.where(np.isnan(values), 0, values)


def tiles(rows: int, columns: int, size: int, overlap: int = 0) -> list[tuple[slice, slice]]:
    """Parts of a table with about `size` cells each: some whole rows, or a part of one row.

    Each row needs `overlap` cells besides.
    """
    height = max(size // max(columns + overlap, 1), 1)
    return [
        (slice(top, top + height), slice(left, min(left + size, columns)))
        for top in range(0, rows, height)
        for left in range(0, columns, size)
    ]


def bounded(values: NDArray[Any], limit: Any) -> NDArray[Any]:
    """Cut down in place to ±`limit`, without the overhead of `np.clip`."""
    np.minimum(values, limit, out=values)
    np.maximum(values, -limit, out=values)
    return values
